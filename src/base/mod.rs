//! The vocabulary of every other folder: records, times, URIs, addresses, quantities and ids.
//!
//! Nothing here touches a file, a socket, the clock or randomness.

pub mod address;
pub mod digits;
pub mod id;
pub mod json;
pub mod quantity;
pub mod rate;
pub mod record;
pub mod rollup;
pub mod scan;
pub mod spelling;
pub mod table;
pub mod text;
pub mod time;
pub mod traffic;
pub mod uri;
