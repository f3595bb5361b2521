//! Searches of short text, where a call to `memchr` costs more than the search.

use std::ops::RangeInclusive;

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x16};

/// Uses the vectors that every processor of its kind has. Choosing wider ones would cost more than it saves here.
macro_rules! with_baseline {
    ($simd:ident => $work:expr) => {
        match Level::baseline() {
            // Unlike a dispatch, this is inlined.
            #[cfg(target_arch = "x86_64")]
            level if let Some($simd) = level.as_sse2() => $work,
            level => dispatch!(level, $simd => $work),
        }
    };
}

/// Whether a text has one of two bytes, or one that is not printable ASCII.
#[inline(always)]
pub fn has_unprintable_or(first: u8, second: u8, text: &[u8]) -> bool {
    match text.last_chunk() {
        Some(last) => with_baseline!(simd => has_unprintable_with(simd, [first, second], text, last)),
        None => has_any(text, |byte| (byte.wrapping_sub(b' ') > b'~' - b' ') | (byte == first) | (byte == second)),
    }
}

#[inline(always)]
fn has_unprintable_with<S: Simd>(simd: S, [first, second]: [u8; 2], text: &[u8], last: &[u8; 16]) -> bool {
    let find = |block: &[u8; 16]| {
        let bytes = u8x16::load_array_ref(simd, block);
        (bytes - b' ').simd_ge(b'~' - b' ' + 1) | bytes.simd_eq(first) | bytes.simd_eq(second)
    };
    text.as_chunks().0.iter().fold(find(last), |found, block| found | find(block)).any_true()
}

/// Whether `test` accepts any byte. Whole blocks with no early exit become vector code, if `test` has no branch.
#[inline(always)]
pub fn has_any(text: &[u8], test: impl Fn(u8) -> bool) -> bool {
    match text.len() {
        32.. => in_blocks::<32>(text, test),
        16.. => in_ends::<16>(text, test),
        8.. => in_ends::<8>(text, test),
        _ => text.iter().any(|&byte| test(byte)),
    }
}

#[inline(always)]
fn in_block<const N: usize>(block: Option<&[u8; N]>, test: &impl Fn(u8) -> bool) -> bool {
    let mut found = false;
    if let Some(block) = block {
        for &byte in block {
            found |= test(byte);
        }
    }
    found
}

/// The text is at most two blocks long.
#[inline(always)]
fn in_ends<const N: usize>(text: &[u8], test: impl Fn(u8) -> bool) -> bool {
    in_block::<N>(text.first_chunk(), &test) | in_block::<N>(text.last_chunk(), &test)
}

#[inline(always)]
fn in_blocks<const N: usize>(text: &[u8], test: impl Fn(u8) -> bool) -> bool {
    for block in text.as_chunks::<N>().0 {
        if in_block(Some(block), &test) {
            return true;
        }
    }
    in_block::<N>(text.last_chunk(), &test)
}

/// Whether `test` accepts the bytes at any one place in two texts of the same length.
#[inline(always)]
pub fn has_any_pair(one: &[u8], other: &[u8], test: impl Fn(u8, u8) -> bool) -> bool {
    let in_blocks =
        |(one, other): (&[u8; 16], &[u8; 16])| (0..16).fold(false, |found, at| found | test(one[at], other[at]));
    match one.last_chunk().zip(other.last_chunk()) {
        Some(last) => one.as_chunks().0.iter().zip(other.as_chunks().0).any(in_blocks) || in_blocks(last),
        None => one.iter().zip(other).any(|(&one, &other)| test(one, other)),
    }
}

/// Where the first of two bytes stands.
#[inline(always)]
pub fn find_either(first: u8, second: u8, text: &[u8]) -> Option<usize> {
    const ONES: u128 = u128::from_ne_bytes([1; 16]);
    let Some((block, rest)) = text.split_first_chunk() else {
        return text.iter().position(|&byte| byte == first || byte == second);
    };
    // The top bit of each byte that matches is set, and no bit below the first of them.
    let marks = |byte: u8| {
        let others = u128::from_le_bytes(*block) ^ u128::from_ne_bytes([byte; 16]);
        others.wrapping_sub(ONES) & !others & (ONES << 7)
    };
    match marks(first) | marks(second) {
        0 => memchr::memchr2(first, second, rest).map(|at| block.len() + at),
        found => Some(found.trailing_zeros() as usize / 8),
    }
}

/// Appends the first `length` bytes of a block. Copying all of it and cutting back takes no branch on the length.
#[inline(always)]
pub fn push_start<const N: usize>(block: &[u8; N], length: usize, out: &mut Vec<u8>) {
    let end = out.len() + length;
    out.extend_from_slice(block);
    out.truncate(end);
}

/// A bit for each byte of a block that is within `range`, with the first byte's lowest. `N` is 16, 32, 48 or 64.
#[inline(always)]
pub fn bits_within<const N: usize>(block: &[u8; N], range: RangeInclusive<u8>) -> u64 {
    with_baseline!(simd => bits_with(simd, block, *range.start(), *range.end()))
}

#[inline(always)]
fn bits_with<S: Simd, const N: usize>(simd: S, block: &[u8; N], least: u8, most: u8) -> u64 {
    let mut bits = 0;
    for (index, part) in block.as_chunks::<16>().0.iter().enumerate() {
        let bytes = u8x16::load_array_ref(simd, part);
        let found = if least == most { bytes.simd_eq(least) } else { (bytes - least).simd_le(most - least) };
        bits |= found.to_bitmask() << (16 * index);
    }
    bits
}

/// Whether `text` begins with `start`.
#[inline(always)]
pub fn starts_with(text: &[u8], start: &[u8]) -> bool {
    let Some(text) = text.get(..start.len()) else { return false };
    match (text.first_chunk::<16>(), start.first_chunk::<16>()) {
        (Some(first), Some(wanted)) if start.len() <= 32 => {
            (first == wanted) & (text.last_chunk::<16>() == start.last_chunk::<16>())
        }
        _ if (8..16).contains(&start.len()) => {
            (text.first_chunk::<8>() == start.first_chunk()) & (text.last_chunk::<8>() == start.last_chunk())
        }
        _ => text == start,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn searches_agree_with_plain_loops() {
        let mut random = fastrand::Rng::with_seed(16);
        for _ in 0..20_000 {
            let text: Vec<u8> =
                (0..random.usize(..100)).map(|_| random.u8(..32).wrapping_sub(8) ^ (random.u8(..2) << 7)).collect();
            assert_eq!(find_either(0, 9, &text), text.iter().position(|byte| [0, 9].contains(byte)));
            assert_eq!(has_any(&text, |byte| byte == 9), text.contains(&9));
            let mut word: Vec<u8> = text.iter().map(|byte| b'a' + byte % 26).collect();
            if let Some(byte) = word.get_mut(random.usize(..100)) {
                *byte = random.u8(..);
            }
            let is_odd = |byte: &u8| !(b' '..=b'~').contains(byte) || b"%\"".contains(byte);
            assert_eq!(has_unprintable_or(b'%', b'"', &word), word.iter().any(is_odd));
            let mut start = text[..random.usize(..=text.len())].to_vec();
            if let Some(byte) = start.get_mut(random.usize(..50)) {
                *byte = 9;
            }
            assert_eq!(starts_with(&text, &start), text.starts_with(&start));
            if let Some(block) = text.first_chunk::<32>() {
                let expected: u64 = (0..32).map(|at| u64::from((3..=130).contains(&block[at])) << at).sum();
                assert_eq!(bits_within(block, 3..=130), expected);
            }
        }
    }
}
