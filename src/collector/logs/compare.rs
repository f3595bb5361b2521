//! Compares an object's lines with the prints of others. Nothing here touches the ledger or a file.

use std::collections::BTreeSet;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::state::ledger::{LogForm, ObjectPrint, OpenEnd};
use crate::state::transcript::Trace;

/// How many anchors a print has at each end of its object.
const AT_EACH_END: usize = 2;
/// Two objects can have one line in common by chance, as when a client asks twice in a second.
pub const LEAST_OVERLAP: usize = 2;
/// Two busy objects can have several such lines, but not so many in a row.
const LEAST_RUN: usize = 8;

fn extend(digest: u64, trace: &Trace) -> u64 {
    xxh3_64_with_seed(&trace.line.to_le_bytes(), digest)
}

/// The id of the set of rejected lines that holds just an object's open end.
pub fn open_end_id(id: &str) -> String {
    format!("{id} end")
}

/// `None` for what cannot come again as a whole, or has no line.
pub fn print(id: &str, traces: &[Trace], form: LogForm) -> Option<ObjectPrint> {
    let (last, before) = traces.split_last()?;
    let (whole, open_end) = match form {
        LogForm::Object => (traces, None),
        LogForm::OpenEnded => (before, Some(OpenEnd { line: last.line, mark: last.is_request().then_some(last.mark) })),
        LogForm::Distinct | LogForm::Messages | LogForm::Retried => return None,
    };
    let mut anchors = BTreeSet::new();
    add_anchors(&mut anchors, traces.iter(), AT_EACH_END);
    add_anchors(&mut anchors, traces.iter().rev(), AT_EACH_END);
    for third in [1, 2] {
        add_anchors(&mut anchors, traces[traces.len() * third / 3..].iter(), 1);
    }
    Some(ObjectPrint {
        id: id.to_owned(),
        head: traces[0].line,
        lines: whole.len(),
        digest: whole.iter().fold(0, extend),
        open_end,
        anchors: anchors.into_iter().collect(),
    })
}

/// Adds the first `count` requests that are not anchors yet.
fn add_anchors<'t>(anchors: &mut BTreeSet<(u32, u64)>, traces: impl Iterator<Item = &'t Trace>, count: usize) {
    let requests = traces.filter(|trace| trace.is_request());
    requests.filter(|trace| anchors.insert((trace.period, trace.line))).take(count).for_each(drop);
}

/// The start of an object that another object has brought before.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct KnownStart {
    pub lines: usize,
    /// Whether its last line was billed while it was cut short, with another time or size.
    pub is_misread: bool,
    /// The sets of rejected lines that hold a cut line which this object has whole.
    pub replaces: Vec<String>,
}

pub fn known_start(traces: &[Trace], mut prints: Vec<ObjectPrint>) -> KnownStart {
    prints.retain(|print| print.lines <= traces.len());
    prints.sort_by_key(|print| print.lines);
    let mut start = KnownStart::default();
    let mut digest = 0;
    let mut digested = 0;
    for print in prints {
        digest = traces[digested..print.lines].iter().fold(digest, extend);
        digested = print.lines;
        if digest != print.digest {
            continue;
        }
        let (lines, is_misread) = match (print.open_end, traces.get(print.lines)) {
            (Some(end), Some(next)) if end.line == next.line => (print.lines + 1, false),
            (Some(OpenEnd { mark: Some(mark), .. }), Some(next)) => (print.lines + 1, mark != next.mark),
            (Some(_), Some(_)) => {
                start.replaces.push(open_end_id(&print.id));
                (print.lines, false)
            }
            _ => (print.lines, false),
        };
        if lines > start.lines {
            start.lines = lines;
            start.is_misread = is_misread;
        } else if lines == start.lines {
            start.is_misread &= is_misread;
        }
    }
    start
}

/// Whether these lines were taken from other objects: all of them are known, or a run of them is.
pub fn is_extract(lines: impl Iterator<Item = u64>, is_known: impl Fn(u64) -> bool) -> bool {
    let lines: Vec<Option<u64>> = lines.map(|line| is_known(line).then_some(line)).collect();
    let mut counts: HashMap<u64, usize> = HashMap::default();
    lines.iter().flatten().for_each(|&line| *counts.entry(line).or_default() += 1);
    lines.split(Option::is_none).any(|run| {
        // A line that its own object has several times, as in a load test, proves nothing.
        let telling = run.iter().flatten().filter(|line| counts[line] == 1).count();
        let is_enough = telling >= if run.len() == lines.len() { LEAST_OVERLAP } else { LEAST_RUN };
        is_enough && 2 * telling > run.len()
    })
}

/// The first and the last index of each run of `true`.
pub fn runs(flags: &[bool]) -> Vec<(usize, usize)> {
    let mut runs = Vec::new();
    let mut first = 0;
    for run in flags.chunk_by(|one, other| one == other) {
        runs.extend(run[0].then_some((first, first + run.len() - 1)));
        first += run.len();
    }
    runs
}
