//! An operator's commands, and what each means for the model.

use std::path::PathBuf;
use std::time::Duration;

use super::logs::LogFile;
use super::model::{Due, Line, LineId, Owed};
use super::settings::node_name;
use super::step::{Command, Crash, Node, Partner, Site};
use super::verdict::Checked;
use super::world::World;
use crate::base::time::{TimeRange, Timestamp};
use crate::daemon::request::{Reply, Request};
use crate::edge::export::Backfill;
use crate::state::ledger::Decision;

impl World {
    pub fn operate(&mut self, node: Node, command: Command, crash: Crash) -> Checked {
        match (node, command) {
            (Node::Edge(edge), Command::Backfill(partner)) => {
                let files: Vec<LogFile> = self.servers[edge].logs.iter().flat_map(|log| log.files().cloned()).collect();
                self.backfill(edge, partner, &files, crash)
            }
            (Node::Edge(edge), Command::BackfillArchive(hours)) => {
                let file = self.make_archive(edge, hours);
                self.backfill(edge, Partner::One, &[file], crash)
            }
            (Node::Edge(edge), Command::Retry) => {
                let may_have_rejected = self.model.of_edge(edge).any(|line| line.may_be_rejected);
                if may_have_rejected && self.machines[edge].settings.lacks_second_partner {
                    self.model.destroyed = Some("lines were retried without a partner that had been told of their gap");
                }
                self.request(node, Request::Retry, crash).map(drop)
            }
            (_, Command::Retry) => self.request(node, Request::Retry, crash).map(drop),
            (_, Command::Resend(partner)) => {
                let partner = partner.name().to_owned();
                let request =
                    Request::Resend { partner, destination: None, from: Timestamp::EARLIEST, to: Timestamp::LATEST };
                self.request(node, request, crash).map(drop)
            }
            (_, Command::Abandon(partner)) => {
                let request = Request::Abandon { partner: partner.name().to_owned(), destination: None };
                if !matches!(self.request(node, request, crash)?, Some(Reply::Abandoned(0, _) | Reply::Refused(_))) {
                    self.model.destroyed = Some("a backlog was abandoned");
                }
                Ok(())
            }
            (_, Command::Accept(which)) => {
                let open = self.open_findings(node)?;
                let chosen = which.checked_rem(open.len()).map(|index| open[index].clone());
                self.accept(node, chosen.into_iter().collect())
            }
            (_, Command::Retire(edge)) => self.retire(edge),
            (_, Command::Backfill(_) | Command::BackfillArchive(_)) => Ok(()),
        }
    }

    fn request(&mut self, node: Node, request: Request, crash: Crash) -> Checked<Option<Reply>> {
        self.enter(node, crash, |process| process.request(request))
    }

    fn make_archive(&mut self, edge: usize, hours_ago: u64) -> LogFile {
        let began = self.machines[edge].wall(self.truth) - Duration::from_hours(hours_ago);
        let first = self.model.next_id();
        for (seconds, site) in [(0, Site::Main), (1, Site::Extra), (400, Site::Main)] {
            self.new_line(edge, site, began + Duration::from_secs(seconds));
        }
        let lines: &mut [Line] = &mut self.model.lines[first..];
        for line in &mut *lines {
            line.owed = Owed::No;
            line.format = self.machines[edge].settings.format;
        }
        let folder = self.machines[edge].folder.join("archive");
        std::fs::create_dir_all(&folder).unwrap();
        LogFile::archive(folder.join(format!("{first}.log")), lines, began + Duration::from_secs(400))
    }

    fn backfill(&mut self, edge: usize, partner: Partner, files: &[LogFile], crash: Crash) -> Checked {
        let logs: Vec<PathBuf> = files.iter().map(|file| file.path.clone()).collect();
        let backfill = Backfill { partner: partner.name().to_owned(), input: None, logs, force: false };
        let sent: Vec<PathBuf> = match self.request(Node::Edge(edge), Request::Backfill(backfill), crash)? {
            Some(Reply::Backfilled(logs)) => {
                logs.into_iter().filter(|log| log.problem.is_none()).map(|log| log.path).collect()
            }
            _ => Vec::new(),
        };
        // Partner two is owed all its lines anyway.
        for file in files.iter().filter(|_| partner == Partner::One) {
            let owed = if sent.contains(&file.path) { Owed::Yes } else { Owed::Perhaps };
            self.note_backfilled(edge, &file.ids(), owed);
        }
        Ok(())
    }

    fn note_backfilled(&mut self, edge: usize, ids: &[LineId], owed: Owed) {
        let settings = &self.machines[edge].settings;
        for &id in ids {
            let line = &mut self.model.lines[id];
            if line.site.partner() != Partner::One || !settings.routes(line.site) || line.owed == Owed::Yes {
                continue;
            }
            // A line in another format goes to the quarantine, and on from there by the hosts of that time.
            line.owed = if line.format == settings.format { owed } else { Owed::Perhaps };
            line.put_off(Due::NotYet);
        }
    }

    /// The ids of the findings that have not been accepted.
    pub fn open_findings(&mut self, node: Node) -> Checked<Vec<String>> {
        let audit = self.audit(node, TimeRange::default())?;
        let open = audit.findings().filter(|(_, finding)| finding.acceptance.is_none());
        Ok(open.map(|(_, finding)| finding.id.clone()).collect())
    }

    pub fn decision(&mut self, node: Node) -> Decision {
        let truth = self.truth;
        Decision { at: self.machine(node).wall(truth), by: "operator".to_owned(), reason: "it is known".to_owned() }
    }

    pub fn accept(&mut self, node: Node, findings: Vec<String>) -> Checked {
        if findings.is_empty() {
            return Ok(());
        }
        if node == Node::Relay {
            self.model.destroyed = Some("the relay has accepted a finding, which it passes on");
        }
        let decision = self.decision(node);
        match self.request(node, Request::Accept { findings, decision }, None)? {
            Some(Reply::Refused(reason)) => Err(anyhow::anyhow!("an id that audit gave is refused: {reason}").into()),
            _ => Ok(()),
        }
    }

    /// Returns whether `receiver` knows the node.
    pub fn retire_node(&mut self, receiver: Node, node: Node) -> Checked<bool> {
        let mut is_known = false;
        for partner in Partner::BOTH {
            let sources = vec![partner.name().to_owned()];
            let request = Request::Retire { node: node_name(node), sources, decision: self.decision(receiver) };
            is_known |= matches!(self.request(receiver, request, None)?, Some(Reply::Done));
        }
        Ok(is_known)
    }

    pub fn retire(&mut self, edge: usize) -> Checked {
        if !self.retire_node(self.first_receiver(), Node::Edge(edge))? {
            return Ok(());
        }
        let next = self.model.next_id();
        self.servers[edge].retired_before = Some(next);
        if self.machines[edge].has_lost_state {
            Partner::BOTH.into_iter().for_each(|partner| self.give_up_unbilled(edge, partner));
        }
        let due = if self.setup.has_relay { Due::NotYet } else { Due::With(next) };
        self.model.of_edge(edge).for_each(|line| line.put_off(due));
        Ok(())
    }
}
