//! IP addresses as logs hold them.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// Reads an address, with or without brackets, a port or a zone. IPv4-mapped addresses become IPv4.
pub fn parse(text: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(text.trim_ascii()).ok()?;
    let address = text.parse().ok().or_else(|| text.parse().ok().map(|socket: SocketAddr| socket.ip())).or_else(|| {
        let inside = text.trim_start_matches('[').trim_end_matches(']');
        inside.split('%').next()?.parse().ok()
    });
    address.map(|address| address.to_canonical())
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

pub fn push(address: IpAddr, out: &mut Vec<u8>) {
    match address {
        IpAddr::V4(address) => {
            for octet in address.octets() {
                out.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
                out.push(b'.');
            }
            out.pop();
        }
        // Writing to a vector cannot fail.
        IpAddr::V6(address) => _ = write!(out, "{address}"),
    }
}

/// Writes the network of `address`, such as `192.0.2.0/24`.
pub fn push_network(address: IpAddr, prefix: u8, out: &mut Vec<u8>) {
    push(network(address, prefix), out);
    out.push(b'/');
    out.extend_from_slice(itoa::Buffer::new().format(prefix).as_bytes());
}
