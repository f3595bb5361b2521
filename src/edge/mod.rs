//! The downstream CDN's side: reads logs, commits their records to each destination, and delivers or serves them.

pub mod batch;
pub mod books;
mod commit;
pub mod deliver;
pub mod export;
pub mod input;
mod line_time;
pub mod names;
mod parse;
mod piece;
mod read;
mod recognise;
pub mod serve;
pub mod sftp_access;
pub mod tail;
