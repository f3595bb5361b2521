//! The rollups' dimensions as the receiver of a record will see them: after its transforms, and without the fields that
//! its type lacks. Both ends of a bill then have the same sums.

use std::ops::Range;

use super::field::Field;
use super::record_type::Encoding;
use crate::base::record::{Slot, Text};
use crate::base::rollup::region_of;
use crate::base::{scan, uri};

/// What a text field tells the rollups.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Uri,
    /// The host is this one's, if the record has both.
    UpstreamUri,
    Ccid,
    GroupId,
}

impl Role {
    pub fn of(field: &Field) -> Option<Role> {
        match field.slot()? {
            Slot::Text(Text::Uri) => Some(Role::Uri),
            Slot::Text(Text::UpstreamUri) => Some(Role::UpstreamUri),
            Slot::Text(Text::Ccid) => Some(Role::Ccid),
            Slot::Text(Text::GroupId) => Some(Role::GroupId),
            _ => None,
        }
    }
}

/// Of the record that was encoded last.
#[derive(Default)]
pub(super) struct Seen {
    has_uri: bool,
    /// That of the last URI, of this record or an earlier one. It is empty if that had none.
    host: Vec<u8>,
    /// That URI up to the byte after its host, if the host is plain. Most URIs begin as the one before did.
    uri_start: Vec<u8>,
    has_upstream_uri: bool,
    ccid: Vec<u8>,
    has_ccid: bool,
    region: Option<[u8; 2]>,
}

/// Where the host stands in a URI of the usual kind, which reads the same in every encoding. A byte follows it.
fn plain_host(text: &[u8]) -> Option<Range<usize>> {
    let rest = text.strip_prefix(b"https://").or_else(|| text.strip_prefix(b"http://"))?;
    let start = text.len() - rest.len();
    Some(start..start + scan::find_either(b'/', b'?', rest)?).filter(|host| uri::is_plain_host(&text[host.clone()]))
}

impl Seen {
    #[inline]
    pub fn clear(&mut self) {
        self.has_uri = false;
        self.has_upstream_uri = false;
        self.has_ccid = false;
        self.region = None;
    }

    #[inline(always)]
    pub fn note(&mut self, role: Role, text: &[u8], encoding: Encoding) {
        match role {
            Role::GroupId => self.region = region_of(text).and_then(|code| code.try_into().ok()),
            Role::Ccid => {
                self.ccid.clear();
                self.ccid.extend_from_slice(text);
                self.has_ccid = true;
            }
            Role::Uri if self.has_upstream_uri => {}
            Role::UpstreamUri if text.is_empty() || (encoding == Encoding::Cdni && text == b"-") => {}
            Role::Uri | Role::UpstreamUri => {
                self.has_upstream_uri = role == Role::UpstreamUri;
                self.has_uri = true;
                if self.uri_start.is_empty() || !scan::starts_with(text, &self.uri_start) {
                    self.note_host(text, encoding);
                }
            }
        }
    }

    fn note_host(&mut self, text: &[u8], encoding: Encoding) {
        self.host.clear();
        self.uri_start.clear();
        let Some(host) = plain_host(text) else { return self.note_odd_host(text, encoding) };
        self.uri_start.extend_from_slice(&text[..=host.end]);
        self.host.extend_from_slice(&text[host]);
    }

    /// The receiver finds the host in the URI as it was escaped.
    #[inline(never)]
    fn note_odd_host(&mut self, text: &[u8], encoding: Encoding) {
        let Some(authority) = uri::authority(text).map(|authority| &text[authority]) else { return };
        match encoding {
            Encoding::Cdni => uri::percent_encode(authority, |byte| !(b' '..=b'~').contains(&byte), &mut self.host),
            Encoding::Whitespace => self.host.extend_from_slice(authority),
            Encoding::Csv | Encoding::Json | Encoding::Protobuf => uri::push_utf8(authority, &mut self.host),
        }
        let host = uri::host_of(&self.host);
        self.host.truncate(host.end);
        self.host.drain(..host.start);
        self.host.make_ascii_lowercase();
    }

    #[inline]
    pub fn host(&self) -> Option<&[u8]> {
        Some(&self.host[..]).filter(|host| self.has_uri && !host.is_empty())
    }

    #[inline]
    pub fn ccid(&self) -> Option<&[u8]> {
        self.has_ccid.then_some(&self.ccid[..])
    }

    #[inline]
    pub fn region(&self) -> Option<&[u8]> {
        self.region.as_ref().map(|code| &code[..])
    }
}

#[cfg(test)]
mod tests {
    use crate::base::record::{Number, Record, Text};
    use crate::base::rollup::{Request, Rollups};
    use crate::format::codec::{Decoder, Encoder, Field, RecordType, Workspace};
    use crate::format::transform::{Nonces, Rules};

    const PIECES: [&[u8]; 18] = [
        b"a",
        b"cdn.example",
        b"B",
        b".",
        b"/",
        b"?",
        b"#",
        b"@",
        b":80",
        b"[",
        b"]",
        b"-",
        b"%41",
        b" ",
        b"\"",
        b"\xff",
        b"\xc3\xa9",
        b"\t",
    ];

    fn random_record(random: &mut fastrand::Rng) -> Record {
        let mut record = Record::default();
        let uris: &[&[u8]] = &[b"https://", b"http://", b"RTMP://", b""];
        let texts: [(Text, &[&[u8]]); 4] =
            [(Text::Uri, uris), (Text::UpstreamUri, uris), (Text::Ccid, &[b""]), (Text::GroupId, &[b"GB", b""])];
        for (text, starts) in texts {
            let mut value = starts[random.usize(..starts.len())].to_vec();
            (0..random.usize(..5)).for_each(|_| value.extend_from_slice(PIECES[random.usize(..PIECES.len())]));
            if random.u8(..4) > 0 {
                record.set_text(text, &value);
            }
        }
        record.set_number(Number::End, Some(1_800_000_000_000_000_000 + random.u64(..1 << 40)));
        for (number, limit) in
            [(Number::Duration, 1 << 38), (Number::Status, 1000), (Number::Cached, 2), (Number::TotalBytes, 1 << 30)]
        {
            record.set_number(number, Some(random.u64(..limit)).filter(|_| random.u8(..4) > 0));
        }
        record
    }

    #[test]
    fn the_sender_sums_what_the_receiver_decodes_in_every_record_type() {
        let mut random = fastrand::Rng::with_seed(7937);
        let mut workspace = Workspace::new(Nonces::new([0; 32]));
        for (name, withheld) in RecordType::standard_names()
            .iter()
            .flat_map(|name| [Field::Unknown, Field::Cached, Field::UpstreamUri].map(|field| (name, field)))
        {
            let record_type = RecordType::named(name, &[]).unwrap();
            let mut decoder = Decoder::new(&record_type);
            let encoder = Encoder::new(record_type, &Rules::default(), |field| *field != withheld);
            for _ in 0..300 {
                let record = random_record(&mut random);
                let (mut written, mut back) = (Vec::new(), Record::default());
                encoder.encode(&record, &mut workspace, &mut written);
                decoder.decode(&written).unwrap().to_record(&mut back);
                let sent = encoder.request(&record, &encoder.billed(&record), &workspace);
                let [sent, received] = [sent, Request::of(&back)].map(|request| {
                    let mut rollups = Rollups::default();
                    rollups.add(&request, 0);
                    rollups.take()
                });
                assert_eq!(sent, received, "{name}: {}", written.escape_ascii());
            }
        }
    }
}
