//! The machines, the logs and the places of one run, and what the steps that are no commands do to them.

use std::collections::BTreeMap;
use std::time::Duration;

use tempfile::TempDir;

use super::logs::{Effect, Log};
use super::machine::{Machine, Process};
use super::model::{Billed, Due, Line, LineId, Model, Owed};
use super::place::Place;
use super::settings::{node_name, place_name};
use super::step::{Crash, Job, LogChange, Node, Partner, Setting, Setup, Site};
use super::stored::Stored;
use super::verdict::{Checked, Rule};
use crate::base::time::{TimeRange, Timestamp};
use crate::collector::audit::Audit;
use crate::report::{self, Key, Query};
use crate::transport::memory::Memory;

pub struct WebServer {
    pub logs: [Log; 2],
    pub format: usize,
    /// Whether its format, or the one that its edge expects, has ever changed.
    pub has_changed_format: bool,
    /// Whether partner two has ever been out of its edge's config, and so needs a backfill.
    pub has_lacked_partner: bool,
    /// The first line that was logged after its edge was last retired.
    pub retired_before: Option<LineId>,
}

pub struct World {
    pub setup: Setup,
    /// It is always a whole second.
    pub truth: Timestamp,
    pub model: Model,
    /// What the collector's last report listed.
    pub billed: Billed,
    /// Whether the collector may have changed since then.
    pub is_bill_stale: bool,
    pub stored: Stored,
    /// The edges, perhaps the relay, and the collector.
    pub machines: Vec<Machine>,
    /// By edge.
    pub servers: Vec<WebServer>,
    pub places: BTreeMap<String, Place>,
    /// It is dropped last.
    _folder: TempDir,
}

impl World {
    pub fn new(setup: Setup) -> Checked<World> {
        // Syncs cost nothing there.
        let folder = TempDir::with_prefix_in("cdnilog-simulation-", "/dev/shm").or_else(|_| TempDir::new())?;
        let truth: Timestamp = "2026-03-01T23:50:00Z".parse().unwrap();
        let nodes =
            (0..setup.edges).map(Node::Edge).chain(setup.has_relay.then_some(Node::Relay)).chain([Node::Collector]);
        let machines: Vec<Machine> =
            nodes.map(|node| Machine::new(node, setup, folder.path().join(node_name(node)), truth)).collect();
        let server = |machine: &Machine| {
            std::fs::create_dir(machine.folder.join("logs")).unwrap();
            let logs = ["logs/a.log", "logs/b.log"].map(|name| Log::new(&machine.folder.join(name), truth));
            WebServer { logs, format: 0, has_changed_format: false, has_lacked_partner: false, retired_before: None }
        };
        let mut places = BTreeMap::new();
        for (sender, is_topic) in [Node::Edge(0), Node::Relay].into_iter().zip(setup.topics) {
            for name in Partner::BOTH.map(|partner| place_name(sender, partner)) {
                let place =
                    if is_topic { Place::Topic(Memory::topic(&name)) } else { Place::Folder(Memory::folder(&name)) };
                places.insert(name, place);
            }
        }
        let mut world = World {
            setup,
            truth,
            model: Model::default(),
            billed: Billed::new(),
            is_bill_stale: false,
            stored: Stored::default(),
            servers: machines[..setup.edges].iter().map(server).collect(),
            machines,
            places,
            _folder: folder,
        };
        // Nothing is owed from before an edge was set up.
        for edge in 0..setup.edges {
            world.work(Node::Edge(edge), Job::Read, None)?;
        }
        Ok(world)
    }

    pub fn nodes(&self) -> Vec<Node> {
        self.machines.iter().map(|machine| machine.node).collect()
    }

    /// The node that the edges send to.
    pub fn first_receiver(&self) -> Node {
        if self.setup.has_relay { Node::Relay } else { Node::Collector }
    }

    fn index(&self, node: Node) -> usize {
        self.machines.iter().position(|machine| machine.node == node).expect("the setup has that node")
    }

    pub fn machine(&mut self, node: Node) -> &mut Machine {
        let index = self.index(node);
        &mut self.machines[index]
    }

    /// Does something that may change a node. `None` means that it was cut off.
    pub fn enter<T>(
        &mut self,
        node: Node,
        crash: Crash,
        work: impl FnOnce(&mut Process) -> anyhow::Result<T>,
    ) -> Checked<Option<T>> {
        self.is_bill_stale |= node == Node::Collector;
        if let Node::Edge(edge) = node {
            let format = self.machines[edge].settings.format;
            self.model.of_edge(edge).for_each(|line| line.may_be_rejected |= !line.is_read && line.format != format);
            let is_in_other_format = |id: LineId| self.model.lines[id].format != format;
            if self.servers[edge].logs.iter().flat_map(Log::rewritten_lines).any(is_in_other_format) {
                self.model.destroyed = Some("a log was rewritten that the edge's present format does not read");
            }
            self.excuse_misdated_losses(edge);
        }
        let index = self.index(node);
        self.machines[index].enter(&mut self.truth, crash, work)
    }

    /// Excuses the deleted lines whose times are from a clock of which the edge can find no sign.
    fn excuse_misdated_losses(&mut self, edge: usize) {
        let machine = &self.machines[edge];
        for log in &self.servers[edge].logs {
            log.lost_in_the_future(machine.wall(self.truth)).into_iter().for_each(|id| self.model.excuse(id));
            for id in log.deleted_lines() {
                let line = &self.model.lines[id];
                let is_step_hidden = line.clock_offset < machine.clock_offset || machine.has_rebooted();
                if line.due == Due::NotYet && is_step_hidden {
                    self.model.excuse(id);
                }
            }
        }
    }

    /// Asks a node something that changes nothing.
    pub fn ask<T>(&mut self, node: Node, question: impl FnOnce(&mut Process) -> anyhow::Result<T>) -> Checked<T> {
        let index = self.index(node);
        Ok(self.machines[index].enter(&mut self.truth, None, question)?.expect("nothing cuts a question off"))
    }

    /// The lines that a receiver bills. Each must be a real one, of its own size, under its own partner.
    pub fn bill_of(&mut self, node: Node) -> Checked<Billed> {
        let query = Query { by: vec![Key::Source, Key::Host], is_brief: true, ..Query::default() };
        let report = self.ask(node, |process| {
            Ok(report::collected(&process.state.plan(), &process.state.ledger, &query, &|_, _| ())?)
        })?;
        let mut billed = Billed::new();
        for row in &report.rows {
            let keys = serde_json::to_value(&row.keys)?;
            let figures = &row.figures;
            let is_true = |line: &&Line| {
                keys["source"] == line.site.partner().name()
                    && figures.bytes == u128::from(figures.requests * line.bytes())
            };
            let line = keys["host"].as_str().and_then(Line::id_in).and_then(|id| self.model.lines.get(id));
            let Some(line) = line.filter(is_true) else {
                return Rule::CompleteIsExact.broken(format!("{node:?} bills {} bytes for {keys}", figures.bytes));
            };
            billed.insert(line.id, figures.requests);
        }
        Ok(billed)
    }

    pub fn audit(&mut self, node: Node, period: TimeRange) -> Checked<Audit> {
        self.ask(node, |process| Ok(process.state.ledger.read(|db| Audit::new(&process.state.plan(), db, period))?))
    }

    pub fn wait(&mut self, seconds: u64) {
        self.truth = self.truth + Duration::from_secs(seconds);
    }

    pub fn work(&mut self, node: Node, job: Job, crash: Crash) -> Checked {
        let progress = self.enter(node, crash, |process| process.work(job))?.unwrap_or_default();
        let Node::Edge(edge) = node else { return Ok(()) };
        if job == Job::Once && crash.is_none() {
            self.servers[edge].logs.iter_mut().for_each(Log::note_listed);
        }
        let may_block =
            self.machines[edge].settings.destinations.iter().any(|destination| destination.blocks_when_full);
        if progress.has_sent || (progress.has_read && !may_block) {
            self.model.note_read(edge);
            self.servers[edge].logs.iter_mut().for_each(Log::note_seen);
        }
        if progress.has_sent && !self.servers[edge].has_lacked_partner {
            self.servers[edge].logs.iter_mut().for_each(|log| log.note_sent(|id| self.model.lines[id].is_read));
        }
        for partner in Partner::BOTH {
            let is_configured = partner == Partner::One || !self.machines[edge].settings.lacks_second_partner;
            if progress.has_sent && is_configured && !self.is_ignored_by_relay(edge, partner) {
                self.model.note_sent(edge, partner);
            }
        }
        Ok(())
    }

    pub fn round(&mut self) -> Checked {
        self.wait(2);
        self.nodes().into_iter().try_for_each(|node| self.work(node, Job::Once, None))
    }

    /// The first line after the edge's retirement, if the collector has had none since.
    fn unseen_since_retired(&self, edge: usize, partner: Partner) -> Option<LineId> {
        self.servers[edge].retired_before.filter(|&first| !self.model.has_from(&self.billed, first, edge, partner))
    }

    /// Whether the relay's watermark may move on without this stream.
    fn is_ignored_by_relay(&self, edge: usize, partner: Partner) -> bool {
        self.setup.has_relay
            && (self.machines[self.index(Node::Relay)].settings.lacks_source[partner as usize]
                || self.unseen_since_retired(edge, partner).is_some())
    }

    pub fn new_line(&mut self, edge: usize, site: Site, time: Timestamp) -> Line {
        let machine = &self.machines[edge];
        let is_behind = time < machine.latest_shown || self.is_ignored_by_relay(edge, site.partner());
        let due = match self.unseen_since_retired(edge, site.partner()) {
            _ if is_behind => Due::NotYet,
            Some(first) => Due::With(first),
            None => Due::AtOnce,
        };
        let line = Line {
            id: self.model.next_id(),
            edge,
            site,
            time,
            clock_offset: machine.clock_offset,
            format: self.servers[edge].format,
            owed: if machine.settings.routes(site) { Owed::Yes } else { Owed::No },
            due,
            is_read: false,
            may_be_rejected: false,
        };
        self.model.lines.push(line.clone());
        line
    }

    pub fn write(&mut self, edge: usize, log: usize, site: Site, count: usize) {
        let now = self.machines[edge].wall(self.truth);
        let server = &mut self.servers[edge];
        if self.setup.logs_begin_alike && server.logs[log].is_empty() {
            for log in server.logs.iter_mut().filter(|log| log.is_empty()) {
                log.write_monitors_request(now, server.format);
            }
        }
        for index in 0..count {
            self.wait(index as u64 % 2);
            let line = self.new_line(edge, site, self.machines[edge].wall(self.truth));
            self.servers[edge].logs[log].write(&line);
        }
    }

    pub fn change_log(&mut self, edge: usize, log: usize, change: LogChange) {
        let now = self.machines[edge].wall(self.truth);
        match self.servers[edge].logs[log].change(change, now) {
            Effect::None => {}
            Effect::DeletedEarly => self.model.destroyed = Some("a log was deleted before it was sent"),
            Effect::LineRemoved(id) => {
                self.model.destroyed = Some("a line was removed");
                id.into_iter().for_each(|id| self.model.excuse(id));
            }
            Effect::Vanished(ids) => {
                self.model.destroyed = Some("a log has vanished");
                ids.into_iter().for_each(|id| self.model.excuse(id));
            }
            Effect::Doubt => self.model.destroyed = Some("a log was rewritten past knowing"),
            Effect::Unjoined => self.model.destroyed = Some("nothing shows that no log came and went"),
        }
    }

    pub fn change_server_format(&mut self, edge: usize) {
        for log in 0..2 {
            self.change_log(edge, log, LogChange::Rename);
        }
        self.servers[edge].format ^= 1;
        self.servers[edge].has_changed_format = true;
    }

    pub fn configure(&mut self, node: Node, setting: Setting) -> Checked {
        self.machine(node).settings.change(setting);
        match (node, setting) {
            (Node::Edge(edge), Setting::Hosts) => self.model.reroute(edge, Site::Extra),
            (Node::Edge(edge), Setting::SecondPartner) => self.servers[edge].has_lacked_partner = true,
            (Node::Edge(edge), Setting::Format) => self.servers[edge].has_changed_format = true,
            (_, Setting::Thinner(partner, _)) if self.machines[self.index(node)].settings.thins(partner) => {
                self.model.destroyed = Some("a destination has left lines out")
            }
            (Node::Relay, Setting::Source(partner)) => self.drop_source(partner)?,
            _ => {}
        }
        let index = self.index(node);
        self.machines[index].reload(&mut self.truth)
    }

    /// What the relay holds stays due. The rest is no longer waited for.
    fn drop_source(&mut self, partner: Partner) -> Checked {
        let held = self.bill_of(Node::Relay)?;
        for line in &mut self.model.lines {
            if line.site.partner() == partner && !held.contains_key(&line.id) {
                line.put_off(Due::NotYet);
            }
        }
        Ok(())
    }

    pub fn lose_state(&mut self, node: Node) -> Checked {
        self.machine(node).lose_state();
        if node == Node::Collector {
            self.stored.erased.clear();
        }
        self.is_bill_stale = true;
        if node != Node::Collector {
            self.model.destroyed = Some("a sender lost its state");
        }
        let Node::Edge(edge) = node else { return Ok(()) };
        // It reads all its logs again, for the hosts that it has then.
        self.model.of_edge(edge).for_each(|line| line.is_read = false);
        if self.machines[edge].settings.has_extra_site {
            self.model.of_edge(edge).filter(|line| line.owed == Owed::No).for_each(|line| line.owed = Owed::Perhaps);
        }
        // What it had not sent shows only as a stream that has fallen silent, and is still waited for.
        let audit = self.audit(self.first_receiver(), TimeRange::default())?;
        for partner in Partner::BOTH {
            let is_heard =
                audit.streams.iter().any(|stream| stream.source == partner.name() && stream.node == node_name(node));
            if !is_heard || self.unseen_since_retired(edge, partner).is_some() {
                self.give_up_unbilled(edge, partner);
            }
        }
        for line in self.model.of_edge(edge).filter(|line| line.owed == Owed::Yes && line.due != Due::AtOnce) {
            line.owed = Owed::Perhaps;
        }
        // It is set up anew, with both its partners.
        if self.machines[edge].settings.lacks_second_partner {
            self.configure(node, Setting::SecondPartner)?;
        }
        self.work(node, Job::Read, None)
    }

    pub fn give_up_unbilled(&mut self, edge: usize, partner: Partner) {
        for line in self.model.of_edge(edge).filter(|line| line.site.partner() == partner) {
            if line.owed == Owed::Yes && !self.billed.contains_key(&line.id) {
                line.owed = Owed::Perhaps;
            }
        }
    }
}
