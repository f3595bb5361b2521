//! The clock and the randomness that the pure layers are given as arguments.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::error::{Error, Result};
use crate::time::{MILLISECOND, Nanos};
use crate::transform::Nonces;

/// The time, in whole milliseconds.
pub fn now() -> Nanos {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64 * MILLISECOND)
}

pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::needs_operator(format!("the system gives no random numbers: {error}")))?;
    Ok(bytes)
}

pub fn new_id() -> Result<String> {
    Ok(uuid::Builder::from_random_bytes(random()?).into_uuid().to_string())
}

pub fn nonces() -> Result<Nonces> {
    random().map(Nonces::new)
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
