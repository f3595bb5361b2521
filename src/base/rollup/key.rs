//! What tells one row of a sheet from another, and its bytes. Ledgers and manifests keep those, so they never change.
//!
//! The host and the ccid come first, each after its length plus one, or a zero if there is none. Then come two bytes of
//! region, two of the status plus one, and one of flags.

use std::hash::{BuildHasher, Hasher};

use crate::base::rollup::row::{Overflow, Request, region_of};
use crate::base::{scan, uri};

/// A longer host, ccid or node is not kept apart.
pub(super) const MAX_NAME: usize = 254;

const IS_HIT: u8 = 1;
const IS_MISS: u8 = 2;
const IS_TIMELESS: u8 = 4;
const OVERFLOW_SHIFT: u32 = 3;

#[derive(Clone, Copy)]
pub(super) struct Key<'k> {
    pub host: Option<&'k [u8]>,
    pub ccid: Option<&'k [u8]>,
    pub region: Option<&'k [u8]>,
    pub status: Option<u64>,
    pub is_hit: Option<bool>,
    /// Whether its records lost their time.
    pub is_timeless: bool,
    pub overflow: Overflow,
}

/// Writes a name as the store has it, in UTF-8. Returns whether it fits.
#[inline]
fn push_name(name: Option<&[u8]>, out: &mut Vec<u8>) -> bool {
    let at = out.len();
    out.push(0);
    let Some(name) = name else { return true };
    uri::push_utf8(name, out);
    let length = out.len() - at;
    out[at] = length as u8;
    length <= MAX_NAME + 1
}

#[inline]
fn take_name<'k>(rest: &mut &'k [u8]) -> Option<Option<&'k [u8]>> {
    match *rest.split_off_first()? {
        0 => Some(None),
        length => rest.split_off(..usize::from(length) - 1).map(Some),
    }
}

impl<'k> Key<'k> {
    #[inline]
    pub fn of(request: &Request<'k>) -> Key<'k> {
        Key {
            host: request.host,
            ccid: request.ccid,
            region: request.group_id.and_then(region_of),
            status: request.status.filter(|&status| status < 1000),
            is_hit: request.is_hit,
            is_timeless: request.time.is_none(),
            overflow: Overflow::None,
        }
    }

    /// The key of the row that takes this one's sums under a mark.
    #[inline]
    pub fn marked(mut self, overflow: Overflow) -> Key<'k> {
        self.overflow = self.overflow.max(overflow);
        if overflow >= Overflow::Ccid {
            self.ccid = None;
        }
        if overflow >= Overflow::Host {
            self.host = None;
            self.region = None;
        }
        if overflow >= Overflow::All {
            self.status = None;
            self.is_hit = None;
        }
        self
    }

    /// Replaces what `out` holds.
    #[inline]
    pub fn write(mut self, out: &mut Vec<u8>) {
        loop {
            out.clear();
            if !push_name(self.host, out) {
                self = self.marked(Overflow::Host);
            } else if !push_name(self.ccid, out) {
                self = self.marked(Overflow::Ccid);
            } else {
                break;
            }
        }
        out.extend_from_slice(&self.ending());
    }

    /// The bytes after its names.
    #[inline(always)]
    fn ending(&self) -> [u8; 5] {
        let [first, second] = self.region.and_then(|region| region.first_chunk().copied()).unwrap_or([0, 0]);
        let [high, low] = self.status.map_or(0, |status| status as u16 + 1).to_be_bytes();
        let cache = self.is_hit.map_or(0, |is_hit| if is_hit { IS_HIT } else { IS_MISS });
        let flags = cache | (u8::from(self.is_timeless) * IS_TIMELESS) | (self.overflow as u8) << OVERFLOW_SHIFT;
        [first, second, high, low, flags]
    }

    /// Whether `bytes` are this key's, with its names just as they are. It saves writing the key to look it up.
    #[inline(always)]
    pub fn is(&self, mut bytes: &[u8]) -> bool {
        let mut has = |name: Option<&[u8]>| match (take_name(&mut bytes), name) {
            (Some(Some(written)), Some(name)) => written.len() == name.len() && scan::starts_with(written, name),
            (written, name) => written == Some(None) && name.is_none(),
        };
        has(self.host) && has(self.ccid) && *bytes == self.ending()
    }

    #[inline(always)]
    pub fn hash(&self, state: &impl BuildHasher) -> u64 {
        let [a, b, c, d, e] = self.ending();
        let mut hasher = state.build_hasher();
        hasher.write(self.host.unwrap_or_default());
        if let Some(ccid) = self.ccid {
            hasher.write(ccid);
        }
        hasher.write_u64(u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]));
        hasher.finish()
    }

    #[inline]
    pub fn read(mut rest: &'k [u8]) -> Option<Key<'k>> {
        let host = take_name(&mut rest)?;
        let ccid = take_name(&mut rest)?;
        let &[first, _, high, low, flags] = rest else { return None };
        Some(Key {
            host,
            ccid,
            region: (first != 0).then(|| &rest[..2]),
            status: u64::from(u16::from_be_bytes([high, low])).checked_sub(1),
            is_hit: (flags & (IS_HIT | IS_MISS) != 0).then_some(flags & IS_HIT != 0),
            is_timeless: flags & IS_TIMELESS != 0,
            overflow: *Overflow::ALL.get(usize::from(flags >> OVERFLOW_SHIFT))?,
        })
    }
}
