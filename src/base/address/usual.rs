//! The /24 or /48 network of an address that is written in the usual way. It is the start of the address's own text.
//!
//! The text is checked as bit masks, since nothing predicts the lengths of an address's parts.

use crate::base::scan::bits_within;

/// Room for the longest address without a dotted end.
pub const BLOCK: usize = 48;

/// How a network is written: some bytes from the start of its address, and then an ending.
pub struct Network {
    pub kept: usize,
    pub ending: &'static [u8; 5],
}

/// The address is the first `length` bytes of the block. `None` means that it must be read in full to tell.
#[inline(always)]
pub fn network(block: &[u8; BLOCK], length: usize) -> Option<Network> {
    let within = (1 << length) - 1;
    let start = block.first_chunk::<16>()?;
    let dots = bits_within(start, b'.'..=b'.') & within;
    if dots == 0 { of_v6(block, within) } else { of_v4(start, dots, length) }
}

/// Each mask has a bit for each byte. `mask >> 1` marks the bytes whose next byte is in `mask`.
#[inline(always)]
fn of_v4(block: &[u8; 16], dots: u64, length: usize) -> Option<Network> {
    let within = (1 << length) - 1;
    let bits = |range| bits_within(block, range) & within;
    let digits = bits(b'0'..=b'9');
    // Where the octets begin, and those of them that have at least two and at least three digits.
    let starts = (dots << 1) | 1;
    let of_two = starts & (digits >> 1);
    let of_three = of_two & (digits >> 2);
    let over_five = bits(b'6'..=b'9');
    let before_over_55 = (over_five >> 1) | ((bits(b'5'..=b'5') >> 1) & (over_five >> 2));

    let strange_bytes = within ^ (digits | dots);
    let empty_octets = starts & !digits;
    let leading_zeros = of_two & bits(b'0'..=b'0');
    let over_255 = of_three & (bits(b'3'..=b'9') | (bits(b'2'..=b'2') & before_over_55) | (digits >> 3));
    let later_dots = without_first(without_first(dots));
    let is_sound = strange_bytes | empty_octets | leading_zeros | over_255 == 0 && later_dots.is_power_of_two();
    is_sound.then(|| Network { kept: later_dots.trailing_zeros() as usize, ending: b".0/24" })
}

/// The first three groups must be in the form of RFC 5952, and none of them zero.
#[inline(always)]
fn of_v6(block: &[u8; BLOCK], within: u64) -> Option<Network> {
    let bits = |range| bits_within(block, range) & within;
    let colons = bits(b':'..=b':');
    let digits = bits(b'0'..=b'9') | bits(b'a'..=b'f');
    // Where a `::` begins.
    let gaps = colons & (colons >> 1);
    // Up to the third colon.
    let kept = without_first(without_first(colons)).trailing_zeros().min(63);
    let kept_starts = ((colons << 1) | 1) & (u64::MAX >> (63 - kept));

    let strange_bytes = within ^ (digits | colons);
    let five_digits = digits & (digits >> 1) & (digits >> 2) & (digits >> 3) & (digits >> 4);
    let second_gaps = without_first(gaps);
    let empty_or_zero_led = kept_starts & (!digits | bits(b'0'..=b'0'));
    let final_colon = (within ^ (within >> 1)) & colons;
    let has_right_count = if gaps == 0 { colons.count_ones() == 7 } else { (3..=7).contains(&colons.count_ones()) };
    let is_sound = strange_bytes | five_digits | second_gaps | empty_or_zero_led | final_colon == 0 && has_right_count;
    is_sound.then_some(Network { kept: kept as usize, ending: b"::/48" })
}

#[inline(always)]
fn without_first(bits: u64) -> u64 {
    bits & bits.wrapping_sub(1)
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use ipnet::IpNet;

    use super::*;

    #[test]
    fn a_network_is_that_of_the_standard_librarys_reading() {
        let mut random = fastrand::Rng::with_seed(2448);
        let mut found = [0; 2];
        for _ in 0..100_000 {
            let groups: [u16; 8] =
                std::array::from_fn(|_| if random.u8(..4) == 0 { 0 } else { random.u16(..) >> random.u8(..16) });
            let octets: [u8; 4] = std::array::from_fn(|_| random.u8(..) >> (random.u8(..3) * 3));
            let address = if random.bool() { IpAddr::from(groups) } else { IpAddr::from(octets) };
            let mut text = address.to_string().into_bytes();
            for _ in 0..random.u8(..3) {
                let at = random.usize(..=text.len());
                let end = text.len().min(at + random.usize(..2));
                text.splice(at..end, random.choice(*b"::..002569aFg").filter(|_| random.u8(..4) > 0));
            }
            let mut block: [u8; BLOCK] = std::array::from_fn(|_| b"1.: "[random.usize(..4)]);
            block[..text.len()].copy_from_slice(&text);
            let Some(Network { kept, ending }) = network(&block, text.len()) else { continue };
            let text = String::from_utf8(text).unwrap();
            let address: IpAddr = text.parse().expect(&text);
            let expected = IpNet::new(address, if address.is_ipv4() { 24 } else { 48 }).unwrap().trunc();
            assert_eq!([&block[..kept], ending].concat(), expected.to_string().as_bytes(), "{text}");
            found[usize::from(address.is_ipv6())] += 1;
        }
        assert!(found.iter().all(|&count| count > 5000), "{found:?}");
    }
}
