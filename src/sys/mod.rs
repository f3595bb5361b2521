//! What the machine gives: durable files, the clock, the network and TLS, secrets, the journal and systemd.

pub mod clock;
pub mod crc;
pub mod disk;
pub mod environment;
pub mod error;
pub mod local_secret;
pub mod mutex;
pub mod net;
pub mod process;
pub mod random;
pub mod secrets;
pub mod sqlite;
pub mod steady_clock;
pub mod telemetry;
pub mod vault;
pub mod watchdog;
