//! A config, with the CDNI metadata that a partner may supply in it.

#![no_main]

use std::path::Path;

use cdnilog_fuzz::config::Loaded;
use cdnilog_fuzz::metadata::Secret;
use cdnilog_fuzz::plan::{Access, Environment, Plan};
use jiff::tz::TimeZone;

struct Nothing;

impl Environment for Nothing {
    fn host_name(&self) -> String {
        "edge".to_owned()
    }
    fn time_zone(&self, _: Option<&str>) -> Result<TimeZone, String> {
        Ok(TimeZone::UTC)
    }
    fn read(&self, _: &Path) -> Result<Vec<u8>, String> {
        Ok(b"{}".to_vec())
    }
    fn fetch(&self, _: &str, _: &Access) -> Option<Result<Vec<u8>, String>> {
        None
    }
    fn last_good(&self, _: &str) -> Option<Vec<u8>> {
        None
    }
    fn keep_good(&self, _: &str, _: &[u8]) {}
    fn secret(&self, _: &Secret, _: &Access) -> Result<Vec<u8>, String> {
        self.own_key()
    }
    fn own_key(&self) -> Result<Vec<u8>, String> {
        Ok(vec![b'k'; 32])
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    _ = Loaded::parse("config", Path::new(""), data).and_then(|loaded| Plan::compile(&loaded, &Nothing));
});
