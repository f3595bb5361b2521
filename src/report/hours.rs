//! A statement's sums by hour and host, by which two sides find where they differ.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::base::quantity::counted;
use crate::base::rollup::{BUCKET, Dimension, Rollup};
use crate::base::time::{Nanos, SECOND, Timestamp};

const HOUR: Nanos = 3600 * SECOND;
/// How many differences are listed.
const MAX_LINES: usize = 100;

/// One host's hour in UTC, or as much of it as is in the period.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hour {
    pub hour: Timestamp,
    pub host: Option<String>,
    /// Whether it has the requests of any hosts that the rollups have not kept apart.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub overflow: bool,
    pub requests: u64,
    pub bytes: u128,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Amount {
    requests: u64,
    bytes: u128,
}

impl Amount {
    fn add(&mut self, more: Amount) {
        self.requests += more.requests;
        self.bytes += more.bytes;
    }
}

#[derive(Default)]
struct Hosts {
    /// The requests that show no host are under the empty name.
    named: BTreeMap<String, Amount>,
    overflow: Option<Amount>,
}

impl Hosts {
    fn total(&self) -> Amount {
        let mut total = Amount::default();
        self.named.values().chain(&self.overflow).for_each(|&amount| total.add(amount));
        total
    }
}

#[derive(Default)]
pub(super) struct Hours(BTreeMap<Timestamp, Hosts>);

impl Hours {
    pub fn of<'h>(list: impl IntoIterator<Item = &'h Hour>) -> Hours {
        let mut hours = Hours::default();
        for Hour { hour, host, overflow, requests, bytes } in list {
            let host = (!overflow).then_some(host.as_deref().unwrap_or_default());
            hours.add(*hour, host, Amount { requests: *requests, bytes: *bytes });
        }
        hours
    }

    pub fn add_rollup(&mut self, row: &Rollup) {
        let Some(bucket) = row.bucket else { return };
        let host = (!row.overflow.hides(Dimension::Host)).then_some(row.host.unwrap_or_default());
        self.add(
            Timestamp(bucket * BUCKET / HOUR * HOUR),
            host,
            Amount { requests: row.sums.requests, bytes: row.sums.bytes },
        );
    }

    /// With no `host`, the amount is overflow.
    fn add(&mut self, hour: Timestamp, host: Option<&str>, amount: Amount) {
        let hosts = self.0.entry(hour).or_default();
        let Some(host) = host else { return hosts.overflow.get_or_insert_default().add(amount) };
        match hosts.named.get_mut(host) {
            Some(known) => known.add(amount),
            None => _ = hosts.named.insert(host.to_owned(), amount),
        }
    }

    pub fn into_list(self) -> Vec<Hour> {
        let mut list = Vec::new();
        for (hour, hosts) in self.0 {
            let row = |host, overflow, Amount { requests, bytes }| Hour { hour, host, overflow, requests, bytes };
            for (host, amount) in hosts.named {
                list.push(row(Some(host).filter(|host| !host.is_empty()), false, amount));
            }
            list.extend(hosts.overflow.map(|amount| row(None, true, amount)));
        }
        list
    }

    /// A line for each host and hour that differs. Where either side has overflow, only the hour's totals can be compared.
    pub fn differences(&self, other: &Hours, [first, second]: [&str; 2]) -> Vec<String> {
        let mut lines = Vec::new();
        let mut count = 0;
        let mut compare = |whose: &str, hour: Timestamp, ours: Amount, theirs: Amount| {
            count += usize::from(ours != theirs);
            if ours != theirs && count <= MAX_LINES {
                lines.push(format!(
                    "{whose}, in the hour from {hour}: {} and {} bytes in {first}, {} and {} in {second}",
                    counted(ours.requests, "request"),
                    ours.bytes,
                    theirs.requests,
                    theirs.bytes
                ));
            }
        };
        let none = Hosts::default();
        for &hour in self.0.keys().chain(other.0.keys()).collect::<BTreeSet<_>>() {
            let [ours, theirs] = [self, other].map(|side| side.0.get(&hour).unwrap_or(&none));
            if ours.overflow.or(theirs.overflow).is_some() {
                compare("all hosts (the rollups have not kept them apart)", hour, ours.total(), theirs.total());
                continue;
            }
            for host in ours.named.keys().chain(theirs.named.keys()).collect::<BTreeSet<_>>() {
                let [ours, theirs] = [ours, theirs].map(|side| side.named.get(host).copied().unwrap_or_default());
                compare(if host.is_empty() { "requests with no host" } else { host }, hour, ours, theirs);
            }
        }
        lines.extend((count > MAX_LINES).then(|| format!("{} more hosts and hours differ", count - MAX_LINES)));
        lines
    }
}
