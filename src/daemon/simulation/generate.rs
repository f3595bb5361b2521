//! Makes a run from a seed.
//!
//! Each seed has only some kinds of fault. With all of them at once nearly every range would be incomplete, and so
//! would show nothing.

use fastrand::Rng;

use super::step::{Command, Crash, Fault, Job, LogChange, Node, Partner, Setting, Setup, Site, Step, Stop};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

struct Generator {
    random: Rng,
    setup: Setup,
}

/// Makes a few steps that belong together.
type Kind = fn(&mut Generator) -> Vec<Step>;

const ORDINARY: [Kind; 5] = [Generator::write, Generator::write, Generator::work, Generator::work, Generator::pass];
const FAULTS: [Kind; 21] = [
    Generator::rotate,
    Generator::rotate_and_delete,
    Generator::repeat_a_log,
    Generator::cut_a_log,
    Generator::crash,
    Generator::outage,
    Generator::outage,
    Generator::two_outages,
    Generator::hosts,
    Generator::format,
    Generator::destination,
    Generator::thin,
    Generator::membership,
    Generator::backfill,
    Generator::transit,
    Generator::give_up,
    Generator::decide,
    Generator::lose_state,
    Generator::flip_bit,
    Generator::long_wait,
    Generator::set_clock,
];

pub fn generate(seed: u64) -> (Setup, Vec<Step>) {
    let mut random = Rng::with_seed(seed);
    let setup = Setup {
        edges: if random.u8(..4) == 0 { 2 } else { 1 },
        has_relay: random.u8(..3) == 0,
        topics: [random.u8(..4) == 0, random.u8(..4) == 0],
        logs_begin_alike: random.u8(..4) == 0,
    };
    let mut generator = Generator { random, setup };
    let faults: Vec<Kind> = (0..generator.random.usize(2..=6)).map(|_| generator.pick(&FAULTS)).collect();
    let length = generator.random.usize(15..50);
    let mut steps = Vec::new();
    while steps.len() < length {
        let kind = if generator.random.bool() { generator.pick(&faults) } else { generator.pick(&ORDINARY) };
        steps.extend(kind(&mut generator));
    }
    if seed % 3 == 1 {
        generator.add_retention(&mut steps);
    }
    if seed % 5 < 2 {
        generator.add_rewrites(&mut steps);
    }
    if seed % 5 == 1 {
        steps.insert(generator.random.usize(..steps.len() / 2), Step::Configure(Node::Collector, Setting::Iceberg));
    }
    if seed % 7 == 3 || seed % 7 == 4 {
        let fault = if seed % 7 == 3 { Fault::LoseHeartbeats } else { Fault::DelayHeartbeats };
        let deafness = Step::Transit(generator.sender(), generator.partner(), fault);
        steps.insert(generator.random.usize(..steps.len()), deafness);
    }
    (setup, steps)
}

impl Generator {
    fn pick<T: Copy>(&mut self, among: &[T]) -> T {
        among[self.random.usize(..among.len())]
    }

    fn edge(&mut self) -> usize {
        self.random.usize(..self.setup.edges)
    }

    fn log(&mut self) -> usize {
        self.pick(&[0, 0, 0, 1])
    }

    fn small(&mut self) -> usize {
        self.random.usize(..6)
    }

    fn partner(&mut self) -> Partner {
        self.pick(&[Partner::One, Partner::One, Partner::Two])
    }

    fn sender(&mut self) -> Node {
        if self.setup.has_relay && self.random.bool() { Node::Relay } else { Node::Edge(self.edge()) }
    }

    fn receiver(&mut self) -> Node {
        if self.setup.has_relay && self.random.bool() { Node::Relay } else { Node::Collector }
    }

    fn node(&mut self) -> Node {
        if self.random.u8(..3) == 0 { Node::Collector } else { self.sender() }
    }

    fn stop(&mut self) -> Stop {
        self.pick(&[Stop::Kill, Stop::PowerCut])
    }

    fn rare_crash(&mut self) -> Crash {
        (self.random.u8(..6) == 0).then(|| (self.stop(), self.random.u32(..10)))
    }

    fn job(&mut self, node: Node) -> Job {
        match node {
            Node::Edge(_) => {
                self.pick(&[Job::Read, Job::Read, Job::Seal, Job::Deliver, Job::Expire, Job::Once, Job::Once])
            }
            Node::Relay => {
                self.pick(&[Job::Pull, Job::Store, Job::Read, Job::Seal, Job::Deliver, Job::Expire, Job::Once])
            }
            Node::Collector => self.pick(&[Job::Pull, Job::Store, Job::Expire, Job::Once]),
        }
    }

    fn lines(&mut self, edge: usize, log: usize) -> Step {
        let site = self.pick(&[Site::Main, Site::Main, Site::Extra, Site::Other]);
        Step::Write(edge, log, site, self.random.usize(1..5))
    }

    fn write(&mut self) -> Vec<Step> {
        let edge = self.edge();
        let log = self.log();
        vec![self.lines(edge, log), Step::Wait(self.pick(&[1, 3, 3, 70, 400]))]
    }

    fn work(&mut self) -> Vec<Step> {
        let node = self.node();
        match self.job(node) {
            Job::Read if self.random.bool() => {
                [Job::Read, Job::Seal, Job::Deliver].map(|job| Step::Work(node, job, None)).into()
            }
            job => vec![Step::Work(node, job, None)],
        }
    }

    fn pass(&mut self) -> Vec<Step> {
        vec![Step::Round]
    }

    /// Some lines, a rotation, and then `then`.
    fn rotation(&mut self, then: &[LogChange]) -> Vec<Step> {
        let edge = self.edge();
        let log = self.log();
        let rotation = self.pick(&[LogChange::Rename, LogChange::Rename, LogChange::CopyTruncate]);
        let mut steps = vec![self.lines(edge, log), Step::Log(edge, log, rotation)];
        if self.random.bool() {
            steps.push(Step::Work(Node::Edge(edge), self.pick(&[Job::Read, Job::Once]), None));
        }
        steps.extend(then.iter().map(|&change| Step::Log(edge, log, change)));
        steps
    }

    fn rotate(&mut self) -> Vec<Step> {
        let compress = [LogChange::Compress(self.small())];
        let count = self.random.usize(..=1);
        self.rotation(&compress[..count])
    }

    fn rotate_and_delete(&mut self) -> Vec<Step> {
        let which = self.small();
        let then = self.pick(&[LogChange::DeleteOldest, LogChange::DeleteOldest, LogChange::Restore(which)]);
        self.rotation(&[then])
    }

    fn repeat_a_log(&mut self) -> Vec<Step> {
        let which = self.small();
        let then = self.pick(&[LogChange::Edit(which), LogChange::Join, LogChange::Restore(which)]);
        self.rotation(&[then])
    }

    fn cut_a_log(&mut self) -> Vec<Step> {
        let which = self.small();
        let then = self.pick(&[LogChange::RemoveLine(which), LogChange::Split(which)]);
        self.rotation(&[then])
    }

    fn crash(&mut self) -> Vec<Step> {
        let node = self.node();
        let stop = self.stop();
        let points = self.pick(&[4, 10, 30]);
        let mut steps = self.write();
        steps.push(match self.random.u8(..4) {
            0 => Step::Halt(node, stop),
            _ => Step::Work(node, self.job(node), Some((stop, self.random.u32(..points)))),
        });
        steps
    }

    fn outage(&mut self) -> Vec<Step> {
        let node = self.sender();
        let partner = self.partner();
        let down = Step::Transit(node, partner, Fault::Down);
        let quota = Step::Configure(node, Setting::Quota(partner));
        let site = if partner == Partner::One { Site::Main } else { Site::Other };
        match self.random.u8(..6) {
            0 => vec![down],
            1 | 2 => vec![quota, down, Step::Write(self.edge(), 0, site, 3), Step::Round],
            3 => vec![Step::Configure(node, Setting::OnFull(partner))],
            _ => vec![Step::Transit(node, partner, Fault::Up)],
        }
    }

    /// One partner falls behind, and comes back while the other holds all the sender's reading up.
    fn two_outages(&mut self) -> Vec<Step> {
        let node = if self.setup.has_relay { Node::Relay } else { self.sender() };
        let mut steps = vec![Step::Configure(node, Setting::OnFull(Partner::Two))];
        for (partner, site) in [(Partner::One, Site::Main), (Partner::Two, Site::Other)] {
            steps.extend([Step::Configure(node, Setting::Quota(partner)), Step::Transit(node, partner, Fault::Down)]);
            steps.extend([Step::Write(self.edge(), 0, site, 3), Step::Round]);
        }
        steps.extend([Step::Write(self.edge(), 0, Site::Main, 2), Step::Wait(400), Step::Round]);
        steps.extend([Step::Transit(node, Partner::One, Fault::Up), Step::Round, Step::Wait(70), Step::Round]);
        steps
    }

    fn hosts(&mut self) -> Vec<Step> {
        let edge = self.edge();
        let mut steps =
            vec![Step::Write(edge, self.log(), Site::Extra, 2), Step::Work(Node::Edge(edge), Job::Once, None)];
        steps.truncate(self.random.usize(..4));
        steps.push(Step::Configure(Node::Edge(edge), Setting::Hosts));
        if self.random.bool() {
            steps.push(Step::Operate(Node::Edge(edge), Command::Backfill(Partner::One), self.rare_crash()));
        }
        steps
    }

    fn format(&mut self) -> Vec<Step> {
        let edge = self.edge();
        let node = Node::Edge(edge);
        let told = Step::Configure(node, Setting::Format);
        match self.random.u8(..6) {
            0 => vec![Step::ServerFormat(edge)],
            1 => vec![told],
            2 => vec![Step::Configure(node, Setting::OnMismatch)],
            3 => vec![Step::Operate(node, Command::Retry, self.rare_crash())],
            _ => vec![Step::Work(node, Job::Once, None), Step::ServerFormat(edge), told],
        }
    }

    fn destination(&mut self) -> Vec<Step> {
        let partner = self.partner();
        let packaging = Setting::Packaging(partner, self.small());
        let setting = self.pick(&[packaging, packaging, Setting::Transforms(partner), Setting::Name(partner)]);
        vec![Step::Configure(self.sender(), setting)]
    }

    fn thin(&mut self) -> Vec<Step> {
        let setting = Setting::Thinner(self.partner(), self.pick(&[0, 0, 1, 2, 3, 4]));
        [vec![Step::Configure(self.sender(), setting)], self.write()].concat()
    }

    fn membership(&mut self) -> Vec<Step> {
        match self.sender() {
            Node::Relay => vec![Step::Configure(Node::Relay, Setting::Source(self.partner()))],
            edge => vec![Step::Configure(edge, Setting::SecondPartner)],
        }
    }

    fn backfill(&mut self) -> Vec<Step> {
        let archive = Command::BackfillArchive(self.pick(&[1, 30, 200]));
        let present = Command::Backfill(self.partner());
        let command = self.pick(&[present, archive]);
        let node = Node::Edge(self.edge());
        let mut steps = vec![
            Step::Operate(node, command, self.rare_crash()),
            Step::Work(node, Job::Once, None),
            Step::Transit(node, Partner::One, Fault::Withhold(self.random.usize(..2))),
        ];
        steps.truncate(self.random.usize(1..=3));
        steps
    }

    fn transit(&mut self) -> Vec<Step> {
        let node = self.sender();
        let partner = self.partner();
        let which = self.random.usize(..3);
        let damage = Fault::Damage(which, self.random.usize(..100_000));
        let fault = self.pick(&[Fault::Withhold(which), damage, Fault::Repeat(which), Fault::Reorder(which)]);
        match self.random.u8(..6) {
            0 => vec![Step::Transit(node, partner, Fault::Mend), Step::Operate(self.receiver(), Command::Retry, None)],
            1 => vec![Step::Operate(node, Command::Resend(partner), self.rare_crash())],
            _ => [self.write(), vec![Step::Work(node, Job::Once, None), Step::Transit(node, partner, fault)]].concat(),
        }
    }

    fn give_up(&mut self) -> Vec<Step> {
        let node = self.sender();
        let partner = self.partner();
        let abandon = Step::Operate(node, Command::Abandon(partner), self.rare_crash());
        vec![Step::Transit(node, partner, Fault::Down), Step::Round, abandon, Step::Transit(node, partner, Fault::Up)]
    }

    fn decide(&mut self) -> Vec<Step> {
        let accept = Command::Accept(self.small());
        let retire = Command::Retire(self.edge());
        vec![Step::Operate(self.receiver(), self.pick(&[accept, accept, retire]), None)]
    }

    fn lose_state(&mut self) -> Vec<Step> {
        vec![Step::LoseState(self.node())]
    }

    fn flip_bit(&mut self) -> Vec<Step> {
        vec![Step::FlipStoredBit(self.small(), self.random.usize(..1_000_000))]
    }

    /// They stand beside the steps that may store something.
    fn add_rewrites(&mut self, steps: &mut Vec<Step>) {
        for at in (0..steps.len()).rev() {
            if matches!(steps[at], Step::Round | Step::Work(Node::Collector, ..)) && self.random.bool() {
                let crash = self.random.bool().then(|| (self.stop(), self.random.u32(..30)));
                let erase = Step::Erase(self.random.usize(..100), crash);
                let rewrite = self.pick(&[Step::Compact(crash), erase]);
                steps.insert(at + self.pick(&[0, 1, 1]), rewrite);
            }
        }
    }

    fn long_wait(&mut self) -> Vec<Step> {
        vec![Step::Wait(self.pick(&[2 * HOUR, 2 * DAY, 9 * DAY]).unsigned_abs())]
    }

    /// Somewhere in the second half, the records so far pass the collector's retention.
    fn add_retention(&mut self, steps: &mut Vec<Step>) {
        let at = self.random.usize(steps.len() / 2..=steps.len());
        let crash = self.random.bool().then(|| (self.stop(), self.random.u32(..12)));
        let removal = Step::Work(Node::Collector, Job::Store, crash);
        steps.splice(at..at, [Step::Round, Step::Wait(2 * DAY.unsigned_abs()), removal, Step::Round]);
        steps.insert(self.random.usize(..=at), Step::Configure(Node::Collector, Setting::Retention));
    }

    fn set_clock(&mut self) -> Vec<Step> {
        let offset = self.pick(&[0, 0, 0, 90, -90, HOUR, -HOUR, 3 * DAY, -3 * DAY, 1800 * DAY, -1800 * DAY]);
        vec![Step::SetClock(self.node(), offset)]
    }
}
