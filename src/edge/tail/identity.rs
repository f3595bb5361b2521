//! Knows a log by its content, so that a renamed, copied or compressed file is the same log, and a
//! new file on an old inode is not.

use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};

use super::chunk::{Chunk, DENSE_RUNGS, Ending, Outcome, hash};
use super::content::{Content, stamp_of};
use crate::base::id::{LogId, Offset};
use crate::config::plan::Plan;
use crate::edge::books::Logs;
use crate::edge::line_time;
use crate::format::access_log;
use crate::state::ledger::{Checkpoint, Inode, Log};

/// How much of the first request's line makes a log's key.
const KEY_LENGTH: usize = 256;
/// A gzip file that agrees with a log this far, and states just its length, is not unpacked further to be sure.
const TRUSTED_AFTER: Offset = Offset(1 << 20);
/// How much of two files is compared, where one is compressed and nothing is known of their log but its first line.
const COMPARED_UNREAD: usize = 16 << 10;

pub enum Identity {
    /// It has no whole request yet.
    NotYet,
    /// `is_behind` is for a copy that has nothing beyond the log's cursor.
    Known { log: LogId, is_behind: bool },
    /// With no id yet.
    New(Box<Log>),
}

/// Which log a file holds. `rank` orders the logs that begin alike, highest first, and rules some out.
pub fn identify(
    logs: &Logs,
    content: &mut Content,
    ending: Ending,
    chunk: &mut Chunk,
    rank: impl Fn(&Log) -> Option<u8>,
) -> io::Result<Identity> {
    let Some(new) = first_request(content, ending, chunk)? else { return Ok(Identity::NotYet) };
    let inode = stamp_of(&content.metadata()?).inode;
    let mut candidates: Vec<(u8, &Log)> = logs.with_key(new.key).filter_map(|log| Some((rank(log)?, log))).collect();
    candidates.sort_by_key(|&(rank, log)| std::cmp::Reverse((log.inode == inode, rank, log.cursor.offset())));
    for (_, log) in candidates {
        match compare(log, content, chunk)? {
            Some(_) if parts_from_unread(log, content)? => {}
            Some(is_behind) if !ends_like_a_copy(logs, log, content, is_behind, chunk)? => {}
            Some(is_behind) => return Ok(Identity::Known { log: log.id, is_behind }),
            None => {}
        }
    }
    Ok(Identity::New(Box::new(new)))
}

/// Whether a file of the input with this index can be a copy of a log. The same line is another request where it
/// stands for another host.
pub fn may_belong_to(plan: &Plan, input: usize, log: &Log, inode: Inode) -> bool {
    let theirs = plan.inputs.iter().find(|input| Some(&input.name) == log.input.as_ref());
    let own_host = plan.inputs[input].settings.get("default-host");
    log.inode == inode || theirs.is_none_or(|theirs| theirs.settings.get("default-host") == own_host)
}

/// Whether the content is this log's, or the start of it.
pub(super) fn holds(log: &Log, content: &mut Content) -> bool {
    compare(log, content, &mut Chunk::default()).is_ok_and(|found| found.is_some())
}

/// How much of these plain files lies beyond their logs' cursors. A file that cannot be read counts as nothing.
pub fn unread_bytes(logs: &Logs, files: &[(PathBuf, Metadata)]) -> u64 {
    let mut chunk = Chunk::default();
    let unread = |(path, metadata): &(PathBuf, Metadata)| {
        let mut content = Content::open(path).ok().filter(|content| !content.is_compressed())?;
        let cursor = match identify(logs, &mut content, Ending::MayGrow, &mut chunk, |_| Some(0)).ok()? {
            Identity::Known { log, .. } => logs.get(log)?.cursor.offset(),
            _ => Offset::START,
        };
        Some(Offset(metadata.len()).since(cursor))
    };
    files.iter().filter_map(unread).sum()
}

/// `None` if the content is not this log's; otherwise whether it has nothing beyond the cursor.
fn compare(log: &Log, content: &mut Content, chunk: &mut Chunk) -> io::Result<Option<bool>> {
    let cursor = log.cursor.offset();
    let mut checkpoints: Vec<Checkpoint> = log.ladder.iter().copied().chain([log.cursor.at, log.frontier.at]).collect();
    checkpoints.sort_unstable_by_key(|checkpoint| checkpoint.0);
    let is_whole_copy = cursor > TRUSTED_AFTER && content.states_length(cursor.0);
    let mut has_agreed = false;
    for checkpoint in checkpoints {
        if is_whole_copy && checkpoint.0 > TRUSTED_AFTER {
            return Ok(Some(true));
        }
        match chunk.has(content, checkpoint)? {
            Some(true) => has_agreed |= checkpoint.0 > Offset::START,
            None if has_agreed => return Ok(Some(checkpoint.0 <= cursor)),
            _ => return Ok(None),
        }
    }
    Ok(Some(false))
}

/// A log that has not been read has no checkpoint past its first line, which another site's log may have too.
/// Where a file is compressed, its end is costly to reach, so the two files' starts are compared.
fn parts_from_unread(log: &Log, content: &mut Content) -> io::Result<bool> {
    if log.frontier.offset() > Offset::START {
        return Ok(false);
    }
    let Ok(mut original) = Content::open(Path::new(&log.path)) else { return Ok(false) };
    let is_its_own = stamp_of(&original.metadata()?).inode == log.inode;
    if !is_its_own || !(content.is_compressed() || original.is_compressed()) || !holds(log, &mut original) {
        return Ok(false);
    }
    let (mut ours, mut theirs) = (vec![0; COMPARED_UNREAD], vec![0; COMPARED_UNREAD]);
    // Damage is reported when the file is read, after the lines before it.
    let start_of = |content: &mut Content, start: &mut [u8]| content.read_at(0, start).unwrap_or(0);
    let shared = start_of(content, &mut ours).min(start_of(&mut original, &mut theirs));
    Ok(ours[..shared] != theirs[..shared])
}

/// A file may part from a log after the last checkpoint that it reaches, or in lines that have not been read yet.
/// While the log is there to compare with, the end of the shorter of the two shows whether it does.
fn ends_like_a_copy(
    logs: &Logs,
    log: &Log,
    content: &mut Content,
    is_behind: bool,
    chunk: &mut Chunk,
) -> io::Result<bool> {
    // Unpacking is slow, so it is left for a file that would otherwise never be read.
    let is_short = match is_behind {
        true => !content.states_length(log.cursor.offset().0),
        // `backfill` has been further than the cursor, so the file would not be vetted before there either.
        false => log.cursor.offset() < log.frontier.offset() && chunk.has(content, log.frontier.at)?.is_none(),
    };
    if content.is_compressed() && (!is_short || content.is_cut_short()) {
        return Ok(true);
    }
    let length = Offset(content.length()?);
    if is_short && ends_between_lines_of(log, content, length)? {
        return Ok(false);
    }
    let inode = stamp_of(&content.metadata()?).inode;
    let paths = logs.copies(log.id).iter().map(|copy| copy.path.clone()).chain([PathBuf::from(&log.path)]);
    for path in paths {
        let Ok(mut original) = Content::open(&path) else { continue };
        let theirs = stamp_of(&original.metadata()?);
        if theirs.inode == inode || (original.is_compressed() && !is_short) {
            continue;
        }
        // A copy that cannot be read is reported when its own turn comes.
        if compare(log, &mut original, chunk).is_ok_and(|found| found == Some(false)) {
            let shared = if original.is_compressed() { length } else { length.min(Offset(theirs.size)) };
            let Some(end) = chunk.checkpoint_at(content, shared)? else { return Ok(true) };
            return Ok(chunk.has(&mut original, end)? != Some(false));
        }
    }
    Ok(true)
}

/// Whether the content ends a line at `length`, where the log has none. The first rungs are at all its line ends.
fn ends_between_lines_of(log: &Log, content: &mut Content, length: Offset) -> io::Result<bool> {
    let rungs = &log.ladder[..log.ladder.len().min(DENSE_RUNGS + 1)];
    let is_between = rungs.windows(2).any(|pair| pair[0].0 < length && length < pair[1].0);
    let mut last = [0];
    Ok(is_between && content.read_at(length.0 - 1, &mut last)? == 1 && last == *b"\n")
}

/// A new log, known by its first line that is not blank or a header.
fn first_request(content: &mut Content, ending: Ending, chunk: &mut Chunk) -> io::Result<Option<Log>> {
    let new = |line: &[u8], rung: Checkpoint| Log {
        key: key_of_line(line),
        ladder: vec![rung],
        begins: line_time::guess(line).map(|times| times.first),
        ..Log::default()
    };
    let mut from = Checkpoint::default();
    while chunk.read(content, from, None, ending)? == Outcome::Lines {
        if let Some(start) = &chunk.long_line {
            return Ok(Some(new(start, chunk.end())));
        }
        let mut start = 0;
        for line in chunk.text().split(|&byte| byte == b'\n') {
            if may_be_request(line) {
                return Ok(Some(new(line, chunk.within(start + line.len().min(KEY_LENGTH)))));
            }
            start += line.len() + 1;
        }
        from = chunk.end();
    }
    Ok(None)
}

fn may_be_request(line: &[u8]) -> bool {
    !matches!(access_log::trim(line), [] | [b'#', ..])
}

fn key_of_line(line: &[u8]) -> u64 {
    hash(&line[..line.len().min(KEY_LENGTH)])
}

/// The key of a log that begins with these lines.
pub fn key_of(text: &[u8]) -> Option<u64> {
    text.split(|&byte| byte == b'\n').find(|line| may_be_request(line)).map(key_of_line)
}
