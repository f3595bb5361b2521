//! Each operation, and a chain of them on one value.

use std::sync::Arc;

use super::cipher::{Cipher, Nonces};
use super::substitute::Substitution;
use super::url;
use crate::base::address;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use regex::bytes::Regex;
use sha2::Sha256;
use xxhash_rust::xxh3::xxh3_64_with_seed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HashFunction {
    Md5,
    Sha256,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Base64,
    Hex,
}

impl Encoding {
    fn push(self, bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
        let start = out.len();
        match self {
            Encoding::Base64 => {
                out.resize(start + base64::encoded_len(bytes.len(), true)?, 0);
                BASE64.encode_slice(bytes, &mut out[start..]).ok().map(drop)
            }
            Encoding::Hex => {
                out.resize(start + bytes.len() * 2, 0);
                hex::encode_to_slice(bytes, &mut out[start..]).ok()
            }
        }
    }
}

#[derive(Clone)]
pub enum Operation {
    Replace(Substitution),
    Truncate(usize),
    RemoveParam(Regex),
    StripParams,
    Path {
        replace: Option<Substitution>,
        trim: i64,
    },
    /// How many bits to clear. With `only_addresses`, other text passes: a group's label is no address.
    MaskIp {
        v4: u8,
        v6: u8,
        only_addresses: bool,
    },
    HmacMd5(Hmac<Md5>),
    HmacSha256(Hmac<Sha256>),
    Encrypt(Cipher),
    Encode(Encoding),
}

impl Operation {
    pub fn hash(function: HashFunction, key: &[u8]) -> Option<Operation> {
        match function {
            HashFunction::Md5 => Hmac::new_from_slice(key).ok().map(Operation::HmacMd5),
            HashFunction::Sha256 => Hmac::new_from_slice(key).ok().map(Operation::HmacSha256),
        }
    }

    /// How raw output is written when no `Encode` follows. Only hashes and ciphers have raw output.
    pub(super) fn own_encoding(&self) -> Option<Encoding> {
        match self {
            Operation::HmacMd5(_) | Operation::HmacSha256(_) => Some(Encoding::Hex),
            Operation::Encrypt(_) => Some(Encoding::Base64),
            _ => None,
        }
    }

    fn apply(&self, value: &[u8], nonces: &mut Nonces, out: &mut Vec<u8>) -> Option<()> {
        match self {
            Operation::Replace(substitution) => substitution.apply(value, out)?,
            Operation::Truncate(characters) => out.extend_from_slice(&value[..prefix_length(value, *characters)]),
            Operation::RemoveParam(name) => url::remove_params(value, name, out),
            Operation::StripParams => url::strip_params(value, out),
            Operation::Path { replace, trim } => url::rewrite_path(value, replace.as_ref(), *trim, out)?,
            Operation::MaskIp { v4, v6, only_addresses } => {
                if mask(value, *v4, *v6, out).is_none() {
                    out.clear();
                    out.extend_from_slice(only_addresses.then_some(value)?);
                }
            }
            Operation::HmacMd5(keyed) => {
                out.extend_from_slice(&keyed.clone().chain_update(value).finalize().into_bytes())
            }
            Operation::HmacSha256(keyed) => {
                out.extend_from_slice(&keyed.clone().chain_update(value).finalize().into_bytes())
            }
            Operation::Encrypt(cipher) => cipher.encrypt(value, nonces, out)?,
            Operation::Encode(encoding) => encoding.push(value, out)?,
        }
        Some(())
    }
}

/// The length of the first `characters` characters. A byte that is not UTF-8 counts as one.
fn prefix_length(value: &[u8], characters: usize) -> usize {
    if value.len() <= characters {
        return value.len();
    }
    let lengths = value
        .utf8_chunks()
        .flat_map(|chunk| chunk.valid().chars().map(char::len_utf8).chain(chunk.invalid().iter().map(|_| 1)));
    lengths.take(characters).sum()
}

/// Masks an address, a network such as `192.0.2.0/24`, or each of a list of addresses.
fn mask(value: &[u8], v4: u8, v6: u8, out: &mut Vec<u8>) -> Option<()> {
    for (index, item) in value.split(|&byte| byte == b',').enumerate() {
        if index > 0 {
            out.extend_from_slice(b", ");
        }
        let mut parts = item.splitn(2, |&byte| byte == b'/');
        let address = address::parse(parts.next()?)?;
        let kept = address::bits(address) - if address.is_ipv4() { v4 } else { v6 };
        match parts.next() {
            None => address::push(address::network(address, kept), out),
            Some(prefix) => address::push_network(
                address,
                kept.min(crate::base::time::parse_integer(prefix)?.try_into().ok()?),
                out,
            ),
        }
    }
    Some(())
}

/// The memory that transforms work in, kept from one value to the next.
pub struct Scratch {
    value: Vec<u8>,
    spare: Vec<u8>,
    nonces: Nonces,
    /// Empty until a chain hashes.
    memos: Vec<Memo>,
}

/// How many hashed values are remembered, and how long each may be.
const MEMOS: usize = 1024;
const LONGEST_REMEMBERED: usize = 512;

/// What a chain has made of a value. User agents and sessions come again and again, and a hash is dear.
#[derive(Default)]
struct Memo {
    /// Holding it keeps another chain from getting its address.
    operations: Option<Arc<[Operation]>>,
    original: Vec<u8>,
    result: Vec<u8>,
}

impl Scratch {
    pub fn new(nonces: Nonces) -> Scratch {
        Scratch { value: Vec::new(), spare: Vec::new(), nonces, memos: Vec::new() }
    }
}

/// Operations in the order in which they apply to one field.
#[derive(Clone, Default)]
pub struct Chain {
    operations: Arc<[Operation]>,
    /// Whether it hashes, and always makes the same of one value.
    is_worth_remembering: bool,
}

impl Chain {
    pub(super) fn new(operations: Vec<Operation>) -> Chain {
        let hashes =
            operations.iter().any(|operation| matches!(operation, Operation::HmacMd5(_) | Operation::HmacSha256(_)));
        let encrypts = operations.iter().any(|operation| matches!(operation, Operation::Encrypt(_)));
        Chain { operations: operations.into(), is_worth_remembering: hashes && !encrypts }
    }

    pub fn is_empty(&self) -> bool {
        self.operations.is_empty()
    }

    #[inline]
    pub fn apply<'v>(&self, original: &'v [u8], scratch: &'v mut Scratch) -> Option<&'v [u8]> {
        if self.is_empty() {
            Some(original)
        } else if self.is_worth_remembering && original.len() <= LONGEST_REMEMBERED {
            self.recall(original, scratch)
        } else {
            self.apply_each(original, scratch)
        }
    }

    fn recall<'v>(&self, original: &[u8], scratch: &'v mut Scratch) -> Option<&'v [u8]> {
        scratch.memos.resize_with(MEMOS, Memo::default);
        // The seed keeps two chains that hash the same values from taking each other's places.
        let place = xxh3_64_with_seed(original, self.operations.as_ptr().addr() as u64) as usize % MEMOS;
        let memo = &mut scratch.memos[place];
        let is_own = memo.operations.as_ref().is_some_and(|known| Arc::ptr_eq(known, &self.operations));
        if !is_own || memo.original != original {
            self.apply_each(original, scratch)?;
            let memo = &mut scratch.memos[place];
            if !is_own {
                memo.operations = Some(Arc::clone(&self.operations));
            }
            original.clone_into(&mut memo.original);
            memo.result.clone_from(&scratch.value);
        }
        Some(&scratch.memos[place].result)
    }

    fn apply_each<'v>(&self, original: &[u8], scratch: &'v mut Scratch) -> Option<&'v [u8]> {
        let Scratch { value, spare, nonces, .. } = scratch;
        for (index, operation) in self.operations.iter().enumerate() {
            spare.clear();
            operation.apply(if index == 0 { original } else { value }, nonces, spare)?;
            match operation
                .own_encoding()
                .filter(|_| !matches!(self.operations.get(index + 1), Some(Operation::Encode(_))))
            {
                Some(encoding) => {
                    value.clear();
                    encoding.push(spare, value)?;
                }
                None => std::mem::swap(value, spare),
            }
        }
        Some(value)
    }
}
