//! What mends each kind of finding, as commands to copy.

use std::ops::Range;

use maud::{Markup, html};

use super::frame::with_code;
use super::visit::Visit;
use crate::base::spelling::printable;
use crate::base::time::{SECOND, TimeSpan, Timestamp};
use crate::collector::audit::Shown;
use crate::format::container::GapKind;
use crate::state::ledger::Subject;

/// One word for a shell. A partner chooses its nodes' names, and an operator pastes them.
pub(super) fn quoted(text: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_./:".contains(letter);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.to_owned()
    } else {
        format!("'{}'", printable(text).replace('\'', r"'\''"))
    }
}

/// A sentence, and the command that it leads to.
pub(super) fn step(sentence: &str, command: &str) -> Markup {
    html! { div.step { p { (with_code(sentence)) } pre.command { (command) } } }
}

/// A command for this node.
pub(super) fn here(visit: &Visit, command: &str) -> String {
    format!("cdnilog {command} -c {}", quoted(&visit.config.to_string_lossy()))
}

pub(super) fn retire(visit: &Visit, node: &str) -> Markup {
    let command = format!("{} --reason TEXT -- {}", here(visit, "retire"), quoted(node));
    step("If it is gone for good, stop waiting for it:", &command)
}

pub(super) fn look_at_edge() -> Markup {
    step("On the edge, see whether it runs, reads its logs and delivers:", "cdnilog status -c FILE")
}

/// The whole seconds around some times.
fn around(times: &[TimeSpan]) -> Range<Timestamp> {
    let all = times.iter().copied().reduce(TimeSpan::join).unwrap_or(TimeSpan::ALWAYS);
    all.first.whole_second()..Timestamp(all.last.whole_second().0 + SECOND)
}

fn resend(finding: &Shown) -> String {
    let Range { start, end } = around(&finding.times);
    let from = if start > Timestamp::EARLIEST { format!(" --from {start}") } else { String::new() };
    let to = if end < Timestamp::LATEST { format!(" --to {end}") } else { String::new() };
    format!("cdnilog resend -c FILE --partner NAME{from}{to}")
}

fn mend_gap(kind: GapKind) -> Option<Markup> {
    const BACKFILL: &str = "cdnilog backfill -c FILE --partner NAME LOG";
    const RETRY: &str = "cdnilog quarantine retry -c FILE";
    Some(match kind {
        GapKind::RejectedLines => step("On the edge, correct the log's format, and read the lines again:", RETRY),
        GapKind::OversizedRecord => {
            step("On the edge, raise the transport's limit, and send the records again:", RETRY)
        }
        GapKind::LogVanished => step("On the edge, move the log back, or send what is lacking from a copy:", BACKFILL),
        GapKind::LogInDoubt => {
            step("On the edge, see which log is held, and how to release it:", "cdnilog status -c FILE")
        }
        GapKind::Upstream => step("On the relay, see which of its own findings to mend:", "cdnilog audit -c FILE"),
        _ => return None,
    })
}

fn mend(visit: &Visit, finding: &Shown) -> Option<Markup> {
    Some(match &finding.subject {
        Subject::MissingFiles { .. } => step("On the edge, send the files of that time again:", &resend(finding)),
        Subject::Gap(_, gap) => mend_gap(gap.kind)?,
        Subject::Quarantined { .. } => {
            step("Mend the cause, and try the file again:", &here(visit, "quarantine retry"))
        }
        Subject::RejectedLines { .. } => {
            step("Correct the source's `logs`, and read the lines again:", &here(visit, "quarantine retry"))
        }
        Subject::Quiet { .. } => step(
            "See whether the CDN's logs of that time are there to be pulled:",
            &format!("{} --connect", here(visit, "check")),
        ),
        Subject::NeverReported { node: Some(node) } => html! { (look_at_edge()) (retire(visit, node)) },
        Subject::NeverReported { node: None } => {
            step("See whether the source can be reached:", &format!("{} --connect", here(visit, "check")))
        }
        _ => return None,
    })
}

pub(super) fn accept(visit: &Visit, finding: &Shown) -> String {
    format!("{} {} --reason TEXT", here(visit, "accept"), finding.id)
}

pub(super) fn remedy(visit: &Visit, finding: &Shown) -> Markup {
    let accept = accept(visit, finding);
    match mend(visit, finding) {
        Some(steps) => html! { (steps) (step("If it cannot be mended, accept it, and bill what has come:", &accept)) },
        None if matches!(finding.subject, Subject::Unverifiable { .. }) => step(
            "Only a sender that runs cdnilog numbers its files, so that a missing one shows. To put on record that you know:",
            &accept,
        ),
        None => step("No command mends this. Settle it with the sender, and then accept it:", &accept),
    }
}
