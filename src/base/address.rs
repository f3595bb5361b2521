//! IP addresses as logs hold them.
//!
//! The usual forms are read and written by hand, in a quarter of the standard library's time.

pub mod usual;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// Reads an address, with or without brackets, a port or a zone. IPv4-mapped addresses become IPv4.
pub fn parse(text: &[u8]) -> Option<IpAddr> {
    let plain = plain_v4(text).map(IpAddr::V4).or_else(|| plain_v6(text).map(IpAddr::V6));
    plain.or_else(|| decorated(text)).map(|address| address.to_canonical())
}

fn decorated(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text.trim_ascii()).ok()?;
    text.parse().ok().or_else(|| text.parse().ok().map(|socket: SocketAddr| socket.ip())).or_else(|| {
        let inside = text.trim_start_matches('[').trim_end_matches(']');
        inside.split('%').next()?.parse().ok()
    })
}

fn plain_v4(mut text: &[u8]) -> Option<Ipv4Addr> {
    let digit = |byte: u8| u32::from(byte - b'0');
    let mut bits = 0;
    for index in 0..4 {
        let (octet, rest) = match *text {
            [a @ b'1'..=b'2', b @ b'0'..=b'9', c @ b'0'..=b'9', ref rest @ ..] => {
                (digit(a) * 100 + digit(b) * 10 + digit(c), rest)
            }
            [a @ b'1'..=b'9', b @ b'0'..=b'9', ref rest @ ..] => (digit(a) * 10 + digit(b), rest),
            [a @ b'0'..=b'9', ref rest @ ..] => (digit(a), rest),
            _ => return None,
        };
        bits = bits << 8 | u32::from(u8::try_from(octet).ok()?);
        text = if index < 3 { rest.strip_prefix(b".")? } else { rest };
    }
    text.is_empty().then_some(bits.into())
}

/// Groups of hexadecimal digits alone, with at most one `::` between two of them.
fn plain_v6(text: &[u8]) -> Option<Ipv6Addr> {
    let (mut groups, mut count, mut digits, mut gap) = ([0u16; 8], 0, 0, None);
    for &byte in text {
        match char::from(byte).to_digit(16) {
            Some(digit) if digits < 4 => {
                let group = groups.get_mut(count)?;
                *group = *group << 4 | digit as u16;
                digits += 1;
            }
            None if byte == b':' && digits > 0 => (count, digits) = (count + 1, 0),
            None if byte == b':' && count > 0 && gap.is_none() => gap = Some(count),
            _ => return None,
        }
    }
    match gap {
        _ if digits == 0 => return None,
        Some(gap) if count < 7 => groups[gap..].rotate_right(7 - count),
        None if count == 7 => {}
        _ => return None,
    }
    Some(groups.into())
}

pub fn bits(address: IpAddr) -> u8 {
    if address.is_ipv4() { 32 } else { 128 }
}

/// Keeps the first `prefix` bits.
pub fn network(address: IpAddr, prefix: u8) -> IpAddr {
    let dropped = u32::from(bits(address).saturating_sub(prefix));
    match address {
        IpAddr::V4(address) => Ipv4Addr::from(address.to_bits() & u32::MAX.checked_shl(dropped).unwrap_or(0)).into(),
        IpAddr::V6(address) => Ipv6Addr::from(address.to_bits() & u128::MAX.checked_shl(dropped).unwrap_or(0)).into(),
    }
}

#[inline]
fn push_octet(octet: u8, out: &mut Vec<u8>) {
    // With no branch, since nothing predicts an octet's length.
    let digits = u32::from_le_bytes([octet / 100, octet / 10 % 10, octet % 10, 0]) | 0x30_3030;
    let zeros = usize::from(octet < 100) + usize::from(octet < 10);
    let end = out.len() + 3;
    out.extend_from_slice(&(digits >> (8 * zeros)).to_le_bytes());
    out.truncate(end - zeros);
}

/// Writes an address in the form of RFC 5952.
pub fn push(address: IpAddr, out: &mut Vec<u8>) {
    match address {
        IpAddr::V4(address) => {
            for octet in address.octets() {
                push_octet(octet, out);
                out.push(b'.');
            }
            out.pop();
        }
        IpAddr::V6(address) if address.to_ipv4_mapped().is_some() => out.extend(address.to_string().bytes()),
        IpAddr::V6(address) => {
            let groups = address.segments();
            let mut gap = 0..0;
            let mut start = 0;
            for (index, group) in groups.into_iter().enumerate() {
                if group != 0 {
                    start = index + 1;
                } else if index + 1 - start > gap.len().max(1) {
                    gap = start..index + 1;
                }
            }
            push_groups(&groups[..gap.start], out);
            if !gap.is_empty() {
                out.extend_from_slice(b"::");
            }
            push_groups(&groups[gap.end..], out);
        }
    }
}

fn push_groups(groups: &[u16], out: &mut Vec<u8>) {
    for (index, &group) in groups.iter().enumerate() {
        if index > 0 {
            out.push(b':');
        }
        for shift in [12, 8, 4, 0] {
            if group >> shift > 0 || shift == 0 {
                out.push(b"0123456789abcdef"[usize::from(group >> shift & 15)]);
            }
        }
    }
}

/// Writes the network of `address`, such as `192.0.2.0/24`.
pub fn push_network(address: IpAddr, prefix: u8, out: &mut Vec<u8>) {
    push(network(address, prefix), out);
    out.push(b'/');
    push_octet(prefix, out);
}

#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not a network; write it like 192.0.2.0/24")]
pub struct NotANetwork(String);

/// A network as a config writes it. An address alone is a network of one.
pub fn parse_network(text: &str) -> Result<ipnet::IpNet, NotANetwork> {
    text.parse().or_else(|_| text.parse::<IpAddr>().map(Into::into)).map_err(|_| NotANetwork(text.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_and_writing_agree_with_the_standard_library() {
        let mut random = fastrand::Rng::with_seed(5952);
        for _ in 0..50_000 {
            let groups: [u16; 8] =
                std::array::from_fn(|_| if random.bool() { 0 } else { random.u16(..) >> random.u8(..16) });
            let address = if random.bool() {
                IpAddr::from(groups)
            } else {
                IpAddr::from([0, 1, 2, 3].map(|at| groups[at] as u8))
            };
            let mut text = Vec::new();
            push(address, &mut text);
            assert_eq!(text, address.to_string().as_bytes());
            for _ in 0..random.u8(..3) {
                let at = random.usize(..text.len().max(1)).min(text.len());
                let end = text.len().min(at + random.usize(..2));
                text.splice(at..end, random.choice(*b"::..00259aFg").filter(|_| random.bool()));
            }
            assert_eq!(parse(&text), decorated(&text).map(|address| address.to_canonical()), "{}", text.escape_ascii());
        }
    }
}
