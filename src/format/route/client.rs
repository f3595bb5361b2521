//! Who the client was, and which playback session it was in.

use ipnet::IpNet;

use crate::base::address;
use crate::base::record::{Record, Side, Slot, Span, Text, Wanted};
use crate::base::scan;
use crate::format::cmcd;

pub struct Clients {
    /// The proxies whose `X-Forwarded-For` is believed.
    proxies: Vec<IpNet>,
    forwarded_for: Slot,
    /// Whether any destination gets the address itself, which is then put in its plainest form.
    writes_address: bool,
    /// The header that may hold a session id, if any destination wants one.
    session_header: Option<Slot>,
}

impl Clients {
    /// Adds to `wanted` the headers that it will read.
    pub fn new(proxies: Vec<IpNet>, is_written: impl Fn(Text) -> bool, wanted: &mut Wanted) -> Clients {
        let forwarded_for = Slot::header(Side::Request, "x-forwarded-for");
        let session_header = is_written(Text::SessionId).then(|| Slot::header(Side::Request, cmcd::SESSION_HEADER));
        session_header
            .iter()
            .chain(Some(&forwarded_for).filter(|_| !proxies.is_empty()))
            .for_each(|slot| wanted.add(slot));
        Clients { proxies, forwarded_for, writes_address: is_written(Text::ClientIp), session_header }
    }

    /// `decoded` is scratch space.
    #[inline]
    pub fn apply(&self, record: &mut Record, decoded: &mut Vec<u8>) {
        if let Some(logged) = record.span(Text::ClientIp)
            && (!self.proxies.is_empty() || self.may_need_reading(record, logged))
        {
            self.find_client(record);
        }
        if let Some(header) = self.session_header.as_ref().filter(|_| record.span(Text::SessionId).is_none()) {
            let in_header =
                record.slot_span(header).and_then(|header| Some(header.part(cmcd::session_in(record.bytes(header))?)));
            record.set_span(Text::SessionId, in_header);
            if in_header.is_none()
                && let Some(session) = record.text(Text::Uri).and_then(|uri| cmcd::session_in_uri(uri, decoded))
            {
                record.set_text(Text::SessionId, session);
            }
        }
    }

    /// Whether the client is logged as a list, or in a form that may not be its plainest.
    #[inline(always)]
    fn may_need_reading(&self, record: &Record, logged: Span) -> bool {
        match record.block::<48>(logged).filter(|_| !self.writes_address) {
            Some(block) => (scan::bits_within(block, b','..=b',').trailing_zeros() as usize) < logged.range().len(),
            None => scan::has_any(record.bytes(logged), |byte| (byte == b',') | (self.writes_address & (byte == b':'))),
        }
    }

    /// Walks from the nearest hop outwards, to the first that is not a listed proxy: only a listed
    /// proxy's word on the hop before it counts.
    fn find_client(&self, record: &mut Record) {
        let lists = [record.text(Text::ClientIp), record.get(&self.forwarded_for)];
        let mut client = None;
        for hop in lists.into_iter().flatten().flat_map(|list| list.rsplit(|&byte| byte == b',')) {
            let found = address::parse(hop);
            if found.is_none() && client.is_none() && !hop.contains(&b':') && lists[0] == Some(hop) {
                // A host name stays as it is.
                return;
            }
            client = found;
            if !found.is_some_and(|address| self.proxies.iter().any(|network| network.contains(&address))) {
                break;
            }
        }
        let client = client.map(|client| record.append(|buffer| address::push(client, buffer)));
        record.set_span(Text::ClientIp, client);
    }
}
