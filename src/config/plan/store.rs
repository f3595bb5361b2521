//! Compiles the store's settings.

use std::time::Duration;

use super::access::Access;
use super::compiled::{SharedStore, Store};
use super::compiler::Compiler;
use super::endpoint::Surroundings;
use crate::format::column::nulling;
use crate::format::document::Error;
use crate::format::metadata::Secrets;

impl Compiler<'_> {
    pub(super) fn add_store(&mut self) -> Result<(), Error> {
        let settings = &self.loaded.config.store;
        let node = self.loaded.document.root().get("store");
        let secrets = Secrets::local(&self.loaded.folder);
        let shared = node.get("s3").optional(|s3| {
            let access = Access::read(&settings.connect, &node.get("connect"), &self.loaded.folder, &secrets)?;
            let surroundings = Surroundings { folder: &self.loaded.folder, secrets: &secrets, access: &access };
            let endpoint = self.transports.read_as("s3", s3, &surroundings)?;
            endpoint.check(s3, &access, None)?;
            if matches!(access.connect.s3.storage_class.as_deref(), Some("GLACIER" | "DEEP_ARCHIVE")) {
                let class = node.get("connect").get("s3").get("storage-class");
                return Err(class.error("a store's objects must stay readable; use a class such as STANDARD_IA"));
            }
            let name = endpoint
                .store_name
                .clone()
                .ok_or_else(|| s3.error("this does not name a bucket; a shared store needs one"))?;
            Ok(SharedStore { name, endpoint, access })
        })?;
        let mut expire = Vec::new();
        for (word, age) in &settings.expire {
            expire.push((node.get("expire").get(word).check(nulling::nullable(word))?, age.0));
        }
        // A bucket charges for each request, and its readers are slow over small files.
        let usual = Duration::from_secs(if settings.s3.is_null() { 2 } else { 30 });
        self.plan.store = Store {
            flush_interval: settings.flush_interval.map_or(usual, |period| period.0),
            retention: settings.retention.map(|period| period.0),
            rollup_retention: settings.rollup_retention.map(|period| period.0),
            expire,
            shared,
            is_iceberg: settings.iceberg,
        };
        self.shorten_originals();
        Ok(())
    }

    /// An original has every column, so by default it is kept no longer than the first that expires.
    fn shorten_originals(&mut self) {
        let Some(&(column, age)) = self.plan.store.expire.iter().min_by_key(|(_, age)| *age) else { return };
        for source in self.plan.sources.iter_mut().filter(|source| source.keep_originals > age) {
            let mut entries = self.loaded.config.sources.iter().filter(|entry| entry.name == source.name);
            if entries.all(|entry| entry.keep_originals.is_none()) {
                source.keep_originals = age;
            } else {
                self.plan.warnings.push(format!(
                    "source {:?}: its originals still have `{column}` after `store.expire` has nulled it; shorten `keep-originals`",
                    source.name
                ));
            }
        }
    }
}
