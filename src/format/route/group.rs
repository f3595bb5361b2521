//! `c-groupid`: a name for a group of clients that does not give one client away.

use std::net::IpAddr;
use std::sync::Arc;

use aes_gcm::Aes128Gcm;
use aes_gcm::aead::{AeadInOut, KeyInit};
use foldhash::HashMap;
use hkdf::Hkdf;
use hmac::{Hmac, Mac};
use ipnet::IpNet;
use maxminddb::{Reader, path};
use sha2::Sha256;

use crate::base::address::{self, usual};
use crate::base::record::{Number, Record, Text};
use crate::base::scan;
use crate::base::time::{self, DAY_SECONDS, SECOND};

/// Networks and their labels. The longest prefix wins.
#[derive(Default)]
pub struct Table {
    labels: HashMap<(IpAddr, u8), String>,
    /// The prefix lengths in use, longest first.
    lengths: Vec<u8>,
}

impl Table {
    pub fn add(&mut self, network: IpNet, label: &str) {
        self.labels.insert((network.network(), network.prefix_len()), label.to_owned());
        if let Err(at) = self.lengths.binary_search_by(|length| network.prefix_len().cmp(length)) {
            self.lengths.insert(at, network.prefix_len());
        }
    }

    fn find(&self, client: IpAddr) -> Option<&String> {
        self.lengths.iter().find_map(|&length| self.labels.get(&(address::network(client, length), length)))
    }
}

pub enum Method {
    Network {
        v4: u8,
        v6: u8,
    },
    Table(Table),
    /// The first `depth` of country, region and city.
    Location {
        database: Arc<Reader<Vec<u8>>>,
        depth: usize,
    },
    AutonomousSystem(Arc<Reader<Vec<u8>>>),
}

impl Method {
    /// The group of clients who are known only by a group that another node gave them. It is never finer than that.
    fn push_within(&self, given: &str, out: &mut Vec<u8>) -> Option<()> {
        let is_country = |name: &str| name.len() == 2 && name.bytes().all(|byte| byte.is_ascii_uppercase());
        let label = match (self, network_of(given)) {
            (Method::Network { v4, v6 }, Some(network)) => {
                let prefix = if network.addr().is_ipv4() { *v4 } else { *v6 };
                address::push_network(network.addr(), prefix.min(network.prefix_len()), out);
                return Some(());
            }
            (_, Some(network)) => return self.push(network.addr(), out),
            (Method::Location { depth, .. }, None) if given.split('/').next().is_some_and(is_country) => {
                given.match_indices('/').nth(depth - 1).map_or(given, |(at, _)| &given[..at])
            }
            (Method::Table(table), None) if table.labels.values().any(|label| label == given) => given,
            (Method::AutonomousSystem(_), None) if given.strip_prefix("AS")?.parse::<u32>().is_ok() => given,
            _ => return None,
        };
        out.extend_from_slice(label.as_bytes());
        Some(())
    }

    fn push(&self, client: IpAddr, out: &mut Vec<u8>) -> Option<()> {
        match self {
            Method::Network { v4, v6 } => address::push_network(client, if client.is_ipv4() { *v4 } else { *v6 }, out),
            Method::Table(table) => out.extend_from_slice(table.find(client)?.as_bytes()),
            Method::Location { database, depth } => {
                let found = database.lookup(client).ok()?;
                let paths = [
                    &path!["country", "iso_code"][..],
                    &path!["subdivisions", 0, "iso_code"],
                    &path!["city", "names", "en"],
                ];
                for (index, path) in paths.iter().take(*depth).enumerate() {
                    let Ok(Some(name)) = found.decode_path::<&str>(path) else { break };
                    out.extend_from_slice(if index > 0 { b"/" } else { b"" });
                    out.extend_from_slice(name.as_bytes());
                }
            }
            Method::AutonomousSystem(database) => {
                let number: u32 =
                    database.lookup(client).ok()?.decode_path(&path!["autonomous_system_number"]).ok()??;
                out.extend_from_slice(b"AS");
                out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
            }
        }
        Some(())
    }
}

fn network_of(group: &str) -> Option<IpNet> {
    group.parse().ok()
}

/// A group, and the client's element with its `/` if it has one. That has a nonce and a tag, of 56 digits together.
fn split_element(group: &str) -> (&str, &str) {
    let is_element = |at: &usize| {
        let digits = group[at + 1..].trim_start_matches('!');
        digits.len() > 56 && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    group.split_at(group.rfind('/').filter(is_element).unwrap_or(group.len()))
}

/// RFC 7937's optional last element: the client's address, encrypted under a key that changes daily.
pub struct ClientElement {
    keys: Hkdf<Sha256>,
    info: Vec<u8>,
}

/// The keys of the day of the last record.
#[derive(Default)]
pub struct DailyKey(Option<(u64, Aes128Gcm, Hmac<Sha256>)>);

impl ClientElement {
    pub fn new(salt: &[u8], input_key: &[u8], info: &str) -> ClientElement {
        ClientElement { keys: Hkdf::new(Some(salt), input_key), info: info.into() }
    }

    /// Writes nonce, ciphertext and tag in hexadecimal, after a `!` if the key is new. The nonce
    /// comes from the address, so that one client has one element all day.
    fn push(&self, client: IpAddr, time: u64, daily: &mut DailyKey, out: &mut Vec<u8>) -> Option<()> {
        let day = time / SECOND / DAY_SECONDS;
        if daily.0.as_ref().is_none_or(|(known, ..)| *known != day) {
            let mut key = [0; 48];
            self.keys.expand_multi_info(&[&self.info, time::date(time).as_bytes()], &mut key).ok()?;
            daily.0 = Some((day, Aes128Gcm::new_from_slice(&key[..16]).ok()?, Hmac::new_from_slice(&key[16..]).ok()?));
            out.push(b'!');
        }
        let (_, cipher, nonces) = daily.0.as_ref()?;
        let start = out.len();
        address::push(client, out);
        let mut sealed = [0; 12 + 45 + 16];
        let end = 12 + out.len() - start;
        let nonce: [u8; 12] =
            nonces.clone().chain_update(&out[start..]).finalize().into_bytes()[..12].try_into().ok()?;
        sealed[..12].copy_from_slice(&nonce);
        sealed[12..end].copy_from_slice(&out[start..]);
        let tag = cipher.encrypt_inout_detached(&nonce.into(), b"", (&mut sealed[12..end]).into()).ok()?;
        sealed[end..end + 16].copy_from_slice(&tag);
        out.resize(start + 2 * (end + 16), 0);
        hex::encode_to_slice(&sealed[..end + 16], &mut out[start..]).ok()
    }
}

pub struct Grouping {
    pub method: Method,
    pub client: Option<ClientElement>,
}

impl Default for Grouping {
    fn default() -> Grouping {
        Grouping { method: Method::Network { v4: 24, v6: 48 }, client: None }
    }
}

impl Grouping {
    /// For a record that has come with a group. What cannot be put in this grouping's terms becomes null.
    #[cold]
    pub(super) fn regroup(&self, record: &mut Record, daily: &mut DailyKey) {
        let whole = String::from_utf8_lossy(record.text(Text::GroupId).unwrap_or_default()).into_owned();
        let (given, element) = split_element(&whole);
        // An address that has been masked says no more than its network does.
        let is_exact = |client: IpAddr| network_of(given).is_none_or(|network| network.addr() != client);
        if record.text(Text::ClientIp).and_then(address::parse).is_some_and(is_exact) {
            return self.apply(record, daily);
        }
        let group = record.append(|buffer| {
            self.method.push_within(given, buffer);
            if self.client.is_some() {
                buffer.extend_from_slice(element.as_bytes());
            }
        });
        record.set_span(Text::GroupId, Some(group).filter(|group| !group.range().is_empty()));
    }

    #[inline]
    pub(super) fn apply(&self, record: &mut Record, daily: &mut DailyKey) {
        if self.apply_usual(record).is_none() {
            self.apply_any(record, daily);
        }
    }

    /// The default grouping, of an address in the usual form.
    #[inline(always)]
    fn apply_usual(&self, record: &mut Record) -> Option<()> {
        let Grouping { method: Method::Network { v4: 24, v6: 48 }, client: None } = self else { return None };
        let client = record.span(Text::ClientIp)?;
        let block = record.block::<{ usual::BLOCK }>(client)?;
        let network = usual::network(block, client.range().len())?;
        let start = *block.first_chunk::<16>()?;
        let group = record.append(|buffer| {
            scan::push_start(&start, network.kept, buffer);
            buffer.extend_from_slice(network.ending);
        });
        record.set_span(Text::GroupId, Some(group));
        Some(())
    }

    fn apply_any(&self, record: &mut Record, daily: &mut DailyKey) {
        let Some(client) = record.text(Text::ClientIp).and_then(address::parse) else { return };
        let time = record.number(Number::End).unwrap_or(0);
        let group = record.append(|buffer| {
            let start = buffer.len();
            self.method.push(client, buffer);
            if let Some(element) = &self.client {
                buffer.push(b'/');
                if element.push(client, time, daily, buffer).is_none() {
                    buffer.truncate(start);
                }
            }
        });
        record.set_span(Text::GroupId, Some(group).filter(|group| !group.range().is_empty()));
    }
}
