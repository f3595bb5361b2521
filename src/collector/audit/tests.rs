//! The audit against an in-memory ledger, with made-up files. Times are in minutes from an arbitrary start.

use std::path::Path;

use sha2::{Digest, Sha256};

use crate::base::id::Sequence;
use crate::base::time::{SECOND, TimeRange, TimeSpan, Timestamp};
use crate::collector::audit::facts::Facts;
use crate::collector::audit::{Audit, accept, retire, standing};
use crate::config::plan::Plan;
use crate::config::written::Loaded;
use crate::format::container::{Addressee, Description, Gap, GapKind, Link, Outliers};
use crate::state::ledger::{Chain, Decision, FindingKind, Lane, Ledger, Received, Standing};
use crate::sys::environment::{self, Reach};

fn at(minute: u64) -> Timestamp {
    Timestamp((1_800_000_000 + minute * 60) * SECOND)
}

fn span(first: u64, last: u64) -> TimeSpan {
    TimeSpan::new(at(first), at(last))
}

fn range(from: u64, to: u64) -> TimeRange {
    TimeRange { from: Some(at(from)), to: Some(at(to)) }
}

fn digest(stream: &str, sequence: u64) -> String {
    hex::encode(Sha256::digest(format!("{stream} {sequence}")))
}

/// File `n` is open from minute `10n` to `10n + 10`, and has one record of that time.
fn file(stream: &str, sequence: u64) -> Received {
    let opened = sequence * 10;
    let link = Link {
        stream: stream.to_owned(),
        sequence: Sequence(sequence),
        node: "edge".to_owned(),
        previous: (sequence > 1).then(|| digest(stream, sequence - 1)),
        total_records: sequence,
        total_bytes: sequence * 100,
        opened: at(opened),
        closed: at(opened + 10),
        watermark: Some(at(opened + 10)),
        outliers: Some(Vec::new()),
        ..Link::default()
    };
    Received {
        source: "d".to_owned(),
        id: format!("{stream}-{sequence}"),
        at: at(opened + 10),
        sha256: digest(stream, sequence),
        description: Description { link: Some(link), ..Description::default() },
        records: 1,
        bytes: 100,
        times: Some(span(opened + 1, opened + 9)),
        is_stored: true,
        ..Received::default()
    }
}

fn linked(mut file: Received, change: impl FnOnce(&mut Link)) -> Received {
    change(file.description.link.as_mut().unwrap());
    file
}

fn unchained(number: u64) -> Received {
    Received { description: Description::default(), ..file("plain", number) }
}

struct Collector {
    plan: Plan,
    ledger: Ledger,
    now: Timestamp,
}

impl Collector {
    fn with(files: impl IntoIterator<Item = Received>) -> Collector {
        let config = "sources: [{name: d, transport-type: folder, endpoint: {path: out}, relay: true}]
partners: [{name: up, hosts: '*', logging: {transports: [{transport-type: folder, endpoint: {path: up}}]}}]";
        let loaded = Loaded::parse("collector.yaml", Path::new("."), config.as_bytes()).unwrap();
        let plan = environment::compile(&loaded, Reach::Describe, crate::transport::ALL).unwrap();
        let collector = Collector { plan, ledger: Ledger::in_memory().unwrap(), now: at(10_000) };
        files.into_iter().for_each(|file| collector.store(file));
        collector
    }

    fn store(&self, file: Received) {
        self.ledger.write(|db| db.put_stored(&Received { number: db.new_arrival()?, ..file })).unwrap();
    }

    fn audit(&self, range: TimeRange) -> Audit {
        Audit::judge(&self.ledger.read(|db| Facts::of_all(db, &self.plan, range, self.now)).unwrap())
    }

    fn is_complete(&self, from: u64, to: u64) -> bool {
        self.audit(range(from, to)).shortfalls(at(to)).is_empty()
    }

    /// The kinds and ids of the findings that nobody has accepted.
    fn open(&self, range: TimeRange) -> Vec<(FindingKind, String)> {
        let audit = self.audit(range);
        let open = audit.findings().filter(|(_, finding)| finding.acceptance.is_none());
        open.map(|(_, finding)| (finding.kind, finding.id.clone())).collect()
    }

    fn kinds(&self) -> Vec<FindingKind> {
        self.open(TimeRange::default()).into_iter().map(|(kind, _)| kind).collect()
    }

    fn decision(&self) -> Decision {
        Decision { at: self.now, by: "test".to_owned(), reason: "agreed".to_owned() }
    }

    fn accept_all(&self, range: TimeRange) {
        let ids: Vec<String> = self.open(range).into_iter().map(|(_, id)| id).collect();
        assert!(!ids.is_empty());
        self.ledger.write(|db| accept(db, &self.plan, &ids, &self.decision())).unwrap().unwrap();
    }

    fn retire(&self) {
        self.ledger.write(|db| retire(db, &self.plan, "EDGE", &[], &self.decision())).unwrap().unwrap();
    }

    fn standing(&self) -> Standing {
        self.ledger.read(|db| standing(db, &self.plan, &[], self.now)).unwrap()
    }
}

fn files(stream: &'static str, sequences: impl IntoIterator<Item = u64>) -> impl Iterator<Item = Received> {
    sequences.into_iter().map(move |sequence| file(stream, sequence))
}

#[test]
fn the_findings_are_the_same_in_whatever_order_the_files_come() {
    let gap = |first, last| Gap::new(GapKind::RejectedLines, span(first, last));
    let mut random = fastrand::Rng::with_seed(13);
    for _ in 0..40 {
        let mut all: Vec<Received> = files("a", 1..=12).collect();
        all[1] = linked(all[1].clone(), |link| link.gaps = vec![gap(21, 22), gap(25, 26)]);
        all[3].sha256 = digest("forged", 4);
        all[5] = linked(all[5].clone(), |link| link.mended = vec![gap(20, 23), gap(70, 80)]);
        all[6] = linked(all[6].clone(), |link| link.gaps = vec![gap(71, 72)]);
        all[7].bytes = 99;
        all.drain(9..11);
        random.shuffle(&mut all);
        let collector = Collector::with(all);
        use FindingKind::{BrokenLink, Gap, Missing, Totals};
        assert_eq!(collector.kinds(), [Gap, BrokenLink, Gap, Totals, Missing]);
        assert_eq!(collector.audit(TimeRange::default()).streams[0].missing, [10, 11]);
        assert!(collector.is_complete(10, 24) && !collector.is_complete(10, 26));
        collector.ledger.check().unwrap();
    }
}

#[test]
fn a_missing_file_flags_its_own_time_and_that_of_its_outliers() {
    let outliers = |files: (u64, u64), times| Outliers { files: (Sequence(files.0), Sequence(files.1)), times };
    let listed = vec![outliers((2, 2), span(0, 1)), outliers((4, 5), span(14, 15))];
    let collector =
        Collector::with(files("a", 1..=4).chain([linked(file("a", 6), |link| link.outliers = Some(listed))]));
    assert!(!collector.is_complete(50, 60) && !collector.is_complete(14, 15));
    assert!(collector.is_complete(0, 14) && collector.is_complete(16, 50) && collector.is_complete(61, 70));
    assert_eq!(collector.open(range(14, 15)), collector.open(TimeRange::default()));
}

#[test]
fn a_missing_file_of_a_sender_that_lists_no_outliers_flags_every_earlier_time() {
    let collector = Collector::with([file("a", 1), linked(file("a", 3), |link| link.outliers = None)]);
    assert!(!collector.is_complete(0, 1) && collector.is_complete(31, 40));
}

#[test]
fn an_acceptance_covers_what_is_left_of_its_files_and_no_later_loss() {
    let collector = Collector::with(files("a", [1, 5]));
    collector.accept_all(TimeRange::default());
    collector.store(file("a", 3));
    assert!(collector.is_complete(0, 60));
    collector.store(file("a", 7));
    assert!(collector.is_complete(0, 60) && !collector.is_complete(0, 80));
}

#[test]
fn a_retirement_covers_neither_a_new_stream_nor_an_old_one_that_comes_back() {
    for next in [file("a", 2), Received { times: Some(span(500, 501)), ..file("b", 1) }] {
        let collector = Collector::with([file("a", 1)]);
        assert!(!collector.is_complete(0, 900));
        collector.retire();
        assert!(collector.is_complete(0, 900));
        collector.store(next);
        assert!(!collector.is_complete(0, 900));
    }
}

#[test]
fn every_time_that_two_streams_of_a_node_share_is_flagged() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..200 {
        let chain = |index: u64| {
            let first = random.u64(..60);
            let length = random.u64(..60) >> random.u8(..4);
            Chain { stream: index.to_string(), times: Some(span(first, first + length)), ..Chain::default() }
        };
        let chains: Vec<Chain> = (0..14).map(chain).collect();
        let findings = super::overlap::find(chains.iter());
        for time in (0..120).map(at) {
            let holders = chains.iter().filter(|chain| chain.times.unwrap().contains(time)).count();
            assert_eq!(findings.iter().any(|finding| finding.span().contains(time)), holders > 1);
        }
    }
}

#[test]
fn one_senders_streams_to_different_partners_do_not_overlap() {
    let addressed = |stream, sender: &str, partner: &str| {
        let addressee = Addressee { sender: sender.to_owned(), partner: partner.to_owned(), scope: None };
        linked(file(stream, 1), |link| link.addressee = Some(addressee))
    };
    assert_eq!(Collector::with([addressed("a", "s", "p"), addressed("b", "s", "q")]).kinds(), []);
    for other in [addressed("b", "s", "p"), addressed("b", "t", "q"), file("b", 1)] {
        assert_eq!(Collector::with([addressed("a", "s", "p"), other]).kinds(), [FindingKind::Overlap]);
    }
}

#[test]
fn an_accepted_overlap_shows_again_when_another_file_falls_into_it() {
    let collector = Collector::with([file("a", 1), file("b", 1)]);
    collector.accept_all(TimeRange::default());
    collector.store(file("b", 2));
    assert_eq!(collector.kinds(), []);
    collector.store(Received { times: Some(span(12, 13)), ..file("b", 3) });
    assert_eq!(collector.kinds(), [FindingKind::Overlap]);
}

#[test]
fn files_with_no_chain_are_accepted_as_far_as_they_had_come() {
    let mut collector = Collector::with([unchained(1), unchained(2)]);
    collector.now = at(30);
    assert_eq!(collector.open(range(20, 30)), collector.open(TimeRange::default()));
    collector.accept_all(range(20, 30));
    assert!(collector.is_complete(0, 30) && !collector.is_complete(0, 40));
    collector.store(unchained(3));
    assert!(collector.is_complete(0, 30));
    collector.store(Received { times: Some(span(15, 16)), ..unchained(4) });
    assert!(collector.is_complete(20, 30) && !collector.is_complete(0, 30));
}

#[test]
fn a_lanes_missing_messages_are_findings_until_they_come() {
    let collector = Collector::with([]);
    let mut lane = Lane::default();
    let mut batch = |sequence, numbers: Vec<u64>| {
        assert!(numbers.into_iter().all(|number| lane.admit(number)));
        collector.store(Received { key: "a".to_owned(), lane: Some(lane.clone()), ..file("a", sequence) });
        collector.audit(TimeRange::default()).streams[0].missing.clone()
    };
    assert_eq!(batch(1, (1..=1500).map(|half| half * 2).collect()).len(), 1500);
    assert_eq!(batch(2, (0..1499).map(|half| half * 2 + 1).collect()), [2999]);
    assert!(batch(3, vec![2999]).is_empty());
}

#[test]
fn a_watermark_from_a_clock_that_was_ahead_makes_no_period_complete() {
    let ahead = |file, minute| {
        linked(file, |link| {
            link.closed = at(minute);
            link.watermark = Some(at(minute));
        })
    };
    // The sender's clock alone, with the file long on its way.
    let collector = Collector::with([file("a", 1), Received { at: at(500), ..ahead(file("a", 2), 9000) }]);
    assert!(collector.is_complete(0, 20) && !collector.is_complete(0, 400));

    // Both clocks, which then come back.
    let mut collector = Collector::with([file("a", 1), Received { at: at(9000), ..ahead(file("a", 2), 9000) }]);
    collector.now = at(500);
    assert!(!collector.is_complete(0, 400));
    collector.store(file("a", 3));
    collector.now = at(10_000);
    assert!(collector.is_complete(0, 40) && !collector.is_complete(0, 400));
}

#[test]
fn a_sender_whose_clock_stays_ahead_is_believed_once_the_time_has_come() {
    let early = |file: Received| Received { at: file.at - std::time::Duration::from_secs(900), ..file };
    let collector = Collector::with(files("a", 1..=6).map(early));
    assert!(collector.is_complete(0, 40) && !collector.is_complete(0, 70));
}

#[test]
fn a_missing_file_holds_a_relays_watermark_until_it_is_accepted_retired_or_an_hour_old() {
    type Release = fn(&mut Collector);
    let releases: [(Release, Timestamp); 3] = [
        (|collector| collector.accept_all(TimeRange::default()), at(40)),
        (|collector| collector.retire(), Timestamp::LATEST),
        (|collector| collector.now = at(100), at(40)),
    ];
    for (release, watermark) in releases {
        let mut collector = Collector::with([]);
        collector.now = at(99);
        assert_eq!(collector.standing(), Standing::default());
        files("a", [1, 3]).for_each(|file| collector.store(file));
        let held = collector.standing();
        assert_eq!((held.through.0, held.watermark, held.findings.len()), (2, Some(at(20)), 0));
        release(&mut collector);
        let freed = collector.standing();
        assert_eq!(freed.watermark, Some(watermark));
        assert_eq!(freed.findings, held.awaited.into_keys().map(|id| (id, span(20, 30))).collect());
        collector.store(file("a", 2));
        assert!(collector.standing().findings.is_empty());
    }
}

#[test]
fn a_former_source_passes_its_findings_on_and_holds_nothing_back() {
    let former = files("b", [1, 3])
        .map(|file| linked(Received { source: "old".to_owned(), ..file }, |link| link.node.push('2')));
    let mut collector = Collector::with(files("a", 1..=8).chain(former));
    collector.now = at(90);
    assert!(collector.standing().findings.is_empty());
    let both = collector.ledger.read(|db| standing(db, &collector.plan, &["old".to_owned()], collector.now)).unwrap();
    assert_eq!((both.watermark, both.findings.into_values().collect()), (Some(at(90)), vec![span(20, 30)]));
}

#[test]
fn a_snapshot_gives_a_fresh_ledger_the_same_audit_and_the_same_files() {
    let mend = linked(file("a", 200), |link| link.mended = vec![Gap::new(GapKind::Abandoned, span(0, 9))]);
    let original = Collector::with(files("a", (1..200).filter(|&sequence| sequence != 7)).chain([mend, unchained(1)]));
    let fresh = Collector::with([]);
    let mut chain = Chain::default();
    let import = |part| fresh.ledger.write(|db| db.import_snapshot_part("d", &mut chain, part));
    original.ledger.read(|db| db.export_snapshot("d", import)).unwrap();
    fresh.ledger.check().unwrap();
    let shown = |collector: &Collector| serde_json::json!(collector.audit(TimeRange::default()));
    assert_eq!(shown(&fresh), shown(&original));
    assert_eq!(fresh.ledger.read(|db| db.rival(&file("a", 150))).unwrap().unwrap().sha256, digest("a", 150));
    fresh.store(linked(file("a", 7), |link| link.gaps = vec![Gap::new(GapKind::Abandoned, span(1, 2))]));
    assert_eq!(fresh.kinds(), [FindingKind::Unverifiable]);
}

#[test]
fn accepting_a_silence_covers_no_later_time_and_a_relay_passes_it_on() {
    let mut collector = Collector::with([]);
    assert_eq!(collector.standing().watermark, None);
    collector.accept_all(TimeRange::default());
    collector.now = at(20_000);
    assert!(collector.is_complete(0, 10_000));
    assert!(!collector.is_complete(10_000, 10_005));
    let standing = collector.standing();
    assert_eq!(standing.watermark, Some(at(10_000)));
    assert_eq!(Vec::from_iter(standing.findings.into_values()), [TimeSpan::new(Timestamp::EARLIEST, at(10_000))]);

    collector.store(file("a", 1));
    assert!(collector.standing().findings.is_empty());
}
