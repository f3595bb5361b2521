//! Rule 5: rewrites the collector's store, and reads its folders as another program would.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::model::{Billed, Line, LineId};
use super::step::{Crash, Job, Node, Partner};
use super::verdict::{Checked, Rule};
use super::world::World;
use crate::base::time::{DAY_SECONDS, SECOND, Timestamp};
use crate::collector::store::{Segments, column};
use crate::daemon::request::{Reply, Request};
use crate::format::criterion::Hidden;
use crate::report::doctor;
use crate::state::ledger::{ERASURES, Erasure, Segment};
use crate::sys::disk;

/// What is known of the collector's store. It is only looked at once a step has rewritten it.
#[derive(Default)]
pub struct Stored {
    pub is_watched: bool,
    /// Each line that has been erased, and whether the erasure surely covers it.
    pub erased: BTreeMap<LineId, bool>,
    /// The size and the checksum of every file that has been seen.
    files: BTreeMap<PathBuf, (u64, u32)>,
}

/// A file as its path and its bytes describe it, with no word from the ledger.
fn describe(path: &Path, (size, crc32): (u64, u32)) -> Checked<Segment> {
    let parts: Vec<&str> = path.to_str().unwrap().rsplit(['/', '=']).take(5).collect();
    let day = format!("{}T00:00:00Z", parts[1]).parse::<Timestamp>()?.0 / SECOND / DAY_SECONDS;
    Ok(Segment { name: parts[0].to_owned(), source: parts[3].to_owned(), day, size, crc32, ..Segment::default() })
}

impl World {
    /// The lines in the files that the manual's recipe reads. It does not start the collector.
    pub fn listed_lines(&mut self) -> Checked<Billed> {
        let root = self.machine(Node::Collector).folder.join("state");
        let mut list = Vec::new();
        for path in self.readable_files(&root)? {
            let checksum = disk::checksum(&path, u64::MAX)?.unwrap();
            if *self.stored.files.entry(path.clone()).or_insert(checksum) != checksum {
                return Rule::StoreIsTrue.broken(format!("{} has changed under its name", path.display()));
            }
            list.push(describe(&path, checksum)?);
        }
        let segments = Segments::new(&root, None, list);
        let mut lines = Billed::new();
        for index in 0..segments.list.len() {
            let reader = segments.open(index)?;
            for group in 0..reader.row_groups() {
                reader.scan(group, &[column::HOST], &mut |columns| {
                    let hosts = (0..columns.rows).map(|row| String::from_utf8_lossy(columns.text(0, row).unwrap()));
                    hosts.for_each(|host| *lines.entry(Line::id_in(&host).unwrap()).or_default() += 1);
                    true
                })?;
            }
        }
        Ok(lines)
    }

    /// However it ends, the folders have the same lines as before, even until the collector has recovered.
    pub fn compact(&mut self, crash: Crash) -> Checked {
        self.stored.is_watched = true;
        self.recover_store()?;
        let before = self.listed_lines()?;
        let reply = self.enter(Node::Collector, crash, |process| process.request(Request::Compact))?;
        if let Some(Reply::Compacted(done)) = reply.filter(|_| crash.is_none())
            && !done.problems.is_empty()
        {
            return Rule::KeepsWorking.broken(done.problems.join("; "));
        }
        match self.listed_lines()? {
            after if after == before => Ok(()),
            after => Rule::StoreIsTrue.broken(format!("a merge has made {after:?} of {before:?}")),
        }
    }

    /// An operator who finds it on the record after a kill does not ask again. The next run must finish it.
    pub fn erase(&mut self, which: usize, crash: Crash) -> Checked {
        let Some(line) = which.checked_rem(self.model.lines.len()).map(|id| self.model.lines[id].clone()) else {
            return Ok(());
        };
        self.stored.is_watched = true;
        let criterion = Hidden::new(&format!("u_uri like '%//{}/%'", line.host()), which as u64)?;
        let decision = self.decision(Node::Collector);
        let is_covered = line.time <= decision.at;
        let before = self.erasures()?.len();
        let request = Request::Erase { criterion, decision };
        if self.enter(Node::Collector, crash, |process| process.request(request))?.is_none() {
            self.work(Node::Collector, Job::Store, None)?;
        }
        let after = self.erasures()?;
        if after.iter().any(|(_, erasure)| !erasure.is_done) {
            return Rule::StoreIsTrue.broken(format!("the erasure of {line:?} is left unfinished"));
        }
        if after.len() > before {
            *self.stored.erased.entry(line.id).or_default() |= is_covered;
        }
        Ok(())
    }

    fn erasures(&mut self) -> Checked<Vec<(String, Erasure)>> {
        self.ask(Node::Collector, |process| Ok(process.state.ledger.read(|db| db.all(ERASURES))?))
    }

    /// The collector has recovered, and `billed` is its bill.
    pub fn check_store(&mut self) -> Checked {
        if !self.stored.is_watched {
            return Ok(());
        }
        self.recover_store()?;
        let mut listed = self.listed_lines()?;
        let mut expected = self.billed.clone();
        for (id, &is_covered) in &self.stored.erased {
            expected.remove(id);
            // A line that a clock has dated after its erasure is new traffic, if it comes afterwards.
            if !is_covered {
                listed.remove(id);
            }
        }
        for partner in Partner::BOTH {
            let kept_from = self.kept_from(partner.name())?;
            for line in self.model.of_partner(partner).filter(|line| Some(line.time) < kept_from) {
                listed.remove(&line.id);
                expected.remove(&line.id);
            }
        }
        if listed != expected {
            return Rule::StoreIsTrue.broken(format!("the store has {listed:?}, and the bill {expected:?}"));
        }
        Ok(())
    }

    pub fn check_with_doctor(&mut self) -> Checked {
        if !self.stored.is_watched {
            return Ok(());
        }
        let faults = self.ask(Node::Collector, |process| Ok(doctor::examine(&process.state.plan())?))?;
        // A kill between the removal of an original and its record is put right by the next expiry.
        match faults.into_iter().find(|fault| !fault.can_be_repaired()) {
            Some(fault) => Rule::StoreIsTrue.broken(fault.problem),
            None => Ok(()),
        }
    }
}
