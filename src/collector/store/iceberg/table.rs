//! Brings the table up to date with the catalogue, and expires its old versions.

use std::collections::HashSet;
use std::time::Duration;

use crate::base::time::MILLISECOND;
use crate::collector::store::iceberg::folder::{Folder, Listing};
use crate::collector::store::iceberg::metadata::Metadata;
use crate::collector::store::iceberg::name::{HINT, Name, Role};
use crate::collector::store::iceberg::version::{Difference, Fault, Version, segment_names, unusable};
use crate::collector::store::iceberg::{schema, switch};
use crate::collector::store::local;
use crate::collector::store::shared::Shared;
use crate::state::folder::State;
use crate::state::ledger::KEEPS_TABLE;
use crate::sys::error::{Error, Result};
use crate::sys::mutex::lock;
use crate::sys::{clock, disk, random, watchdog};

/// How long a version's files stay after the next has come, for the readers that hold it.
const HELD_FOR: Duration = Duration::from_secs(3600);
/// Every version's number has as many digits. A reader asks a bucket for the hint's length and then for that many
/// bytes, so it would take a 10 that has just replaced a 9 for a 1. Iceberg reads the number as an `i32`.
const FIRST_VERSION: u64 = 100_000_001;
/// How often the newest version is looked for while other collectors keep changing it.
const TRIES: u32 = 100;

pub struct Table<'t> {
    state: &'t State,
    folder: Folder<'t>,
}

/// Which snapshots stay.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keep {
    Recent,
    Current,
}

/// What came of one look at the table.
enum Step {
    /// The newest version is right, and those before this one, if there is one, may go.
    Done(Option<Box<Version>>),
    Wrote(u64),
    /// It has changed meanwhile, or may have.
    Again,
}

impl<'t> Table<'t> {
    /// `None` if the plan has no table, and then the store has none either. The caller must not have `state.storing`.
    pub fn open(state: &'t State, shared: Option<&'t Shared<'t>>) -> Result<Option<Table<'t>>> {
        let folder = Folder::new(&state.folder, shared);
        if state.plan().store.is_iceberg {
            return Ok(Some(Table { state, folder }));
        }
        switch::see_that_it_is_off(state, folder).map(|()| None)
    }

    /// Makes the current snapshot list just the segments that the catalogue does.
    pub fn update(&self) -> Result<()> {
        self.bring_up_to_date(Keep::Recent)
    }

    /// The same, and removes every earlier snapshot.
    pub fn purge(&self) -> Result<()> {
        self.bring_up_to_date(Keep::Current)
    }

    /// Updates the table, and returns the names of the segments that have left it and that a reader may still hold.
    pub fn held(&self) -> Result<HashSet<String>> {
        self.update()?;
        let _turn = watchdog::rest(|| lock(&self.state.storing));
        let listing = self.folder.list()?;
        let oldest = listing.oldest().unwrap_or(0);
        let mut held = HashSet::new();
        for manifest in listing.names().filter(|name| name.role == Role::Removed && name.version > oldest) {
            match segment_names(self.folder, manifest) {
                Ok(names) => held.extend(names),
                // It has just expired, or its snapshot cannot be read anyway.
                Err(Fault::Unusable { .. }) => {}
                Err(Fault::Failed(error)) => return Err(error),
            }
        }
        Ok(held)
    }

    fn bring_up_to_date(&self, keep: Keep) -> Result<()> {
        let _turn = watchdog::rest(|| lock(&self.state.storing));
        if self.state.ledger.read(|db| db.single(KEEPS_TABLE))? != Some(true) {
            self.state.ledger.write(|db| db.put_single(KEEPS_TABLE, &true))?;
        }
        let mut written = None;
        let mut doubted = None;
        for _ in 0..TRIES {
            let listing = self.folder.list()?;
            let step = match self.step(&listing, keep, written) {
                Ok(step) => step,
                Err(Fault::Failed(error)) => return Err(error),
                // A listing takes time, so what is missing from one may only have come, or expired, meanwhile.
                Err(Fault::Unusable { .. }) if doubted != listing.newest() => {
                    doubted = listing.newest();
                    Step::Again
                }
                Err(fault) => {
                    tracing::warn!("the store's Iceberg table is written anew, since {fault}");
                    self.start(listing.newest().map_or(FIRST_VERSION, |newest| FIRST_VERSION.max(newest + 1)))?
                }
            };
            match step {
                Step::Done(horizon) => {
                    // A power cut must not take the hint back to an older version, least of all to one that has gone.
                    self.folder.sync()?;
                    return horizon.iter().try_for_each(|horizon| self.expire(&listing, horizon));
                }
                Step::Wrote(version) => written = Some(version),
                Step::Again => {}
            }
        }
        Err(Error::passing("too many collectors are committing to the Iceberg table; raise `store.flush-interval`"))
    }

    /// `written` is the version that this update has made already.
    fn step(&self, listing: &Listing, keep: Keep, written: Option<u64>) -> Result<Step, Fault> {
        let Some(number) = listing.newest() else { return Ok(self.start(FIRST_VERSION)?) };
        let newest = self.read_newest(listing, number)?;
        if self.folder.read(HINT)? != Some(number.to_string().into_bytes()) {
            // Another collector may be further. It may also get there just now, so whoever writes the hint looks again.
            if self.folder.read(&Name::metadata(number + 1))?.is_none() {
                self.folder.replace(HINT, number.to_string().as_bytes())?;
                disk::crash_point("table-hinted");
            }
            return Ok(Step::Again);
        }
        let horizon = match keep {
            Keep::Recent => self.horizon(listing)?,
            Keep::Current => None,
        };
        let floor = match keep {
            Keep::Recent => horizon.as_ref().map_or(0, |horizon| horizon.list.version),
            Keep::Current => u64::MAX,
        };
        let mut metadata = newest.metadata.clone();
        metadata.trim(floor);
        let is_trimmed = metadata.snapshots.len() < newest.metadata.snapshots.len();
        let difference = match written == Some(number) {
            true => Difference::default(),
            false => self.difference(Some(&newest))?,
        };
        if difference.is_empty() && !is_trimmed && metadata.current_schema_id >= schema::id() {
            return Ok(Step::Done(if keep == Keep::Current { Some(newest) } else { horizon }.map(Box::new)));
        }
        self.commit(metadata, difference, number + 1, floor)
    }

    fn read_newest(&self, listing: &Listing, number: u64) -> Result<Version, Fault> {
        let newest = Version::read(self.folder, number)?;
        if newest.metadata.location != self.folder.location()? {
            return Err(unusable(&newest.metadata.location, "is no longer where the store is"));
        }
        let present: HashSet<&str> = listing.names().map(|name| name.text.as_str()).collect();
        if let Some(name) = newest.files().find(|name| !present.contains(name)) {
            return Err(unusable(name, "is missing"));
        }
        Ok(newest)
    }

    /// The last version that has been there for so long that no reader holds an earlier one, if any earlier one is left.
    fn horizon(&self, listing: &Listing) -> Result<Option<Version>> {
        let expiry = self.state.expiry(HELD_FOR);
        let last = listing.versions().filter(|(_, written)| *written < expiry).map(|(version, _)| version).max();
        match last.filter(|_| last != listing.oldest()).map(|number| Version::read(self.folder, number)) {
            Some(Ok(horizon)) => Ok(Some(horizon)),
            Some(Err(Fault::Failed(error))) => Err(error),
            // A later version will serve.
            Some(Err(Fault::Unusable { .. })) | None => Ok(None),
        }
    }

    /// The journals are read after `parent` was, and no segment is listed before it is in its place.
    fn difference(&self, parent: Option<&Version>) -> Result<Difference> {
        if let Folder::Bucket(shared) = self.folder {
            shared.catch_up_on_all()?;
        }
        let manifests = parent.map_or(&[][..], |parent| &parent.manifests);
        let difference = self.state.ledger.write(|db| Difference::find(db, manifests))?;
        match self.folder {
            _ if difference.is_empty() => {}
            Folder::Bucket(shared) => shared.install_staged(difference.segments())?,
            Folder::Local(root) => {
                local::recover(self.state)?;
                local::sync_places(root, difference.segments())?;
            }
        }
        Ok(difference)
    }

    /// Writes a version that owes nothing to any before it.
    fn start(&self, version: u64) -> Result<Step> {
        let metadata = Metadata::new(random::new_id()?, self.folder.location()?);
        self.commit(metadata, self.difference(None)?, version, 0).map_err(|fault| match fault {
            Fault::Failed(error) => error,
            unusable => Error::passing(unusable),
        })
    }

    fn commit(&self, mut metadata: Metadata, difference: Difference, version: u64, floor: u64) -> Result<Step, Fault> {
        // Readers refuse a table whose times go back, and collectors' clocks differ.
        metadata.last_updated_ms = (clock::now().0 / MILLISECOND).max(metadata.last_updated_ms + 1);
        metadata.add_columns();
        if !difference.is_empty() || metadata.snapshots.is_empty() {
            let snapshot = difference.write(self.folder, &metadata, version)?;
            metadata.snapshots.push(snapshot);
        }
        metadata.trim(floor);
        disk::crash_point("table-staged");
        if !self.folder.create(&Name::metadata(version), &metadata.to_bytes())? {
            clock::sleep(Duration::from_millis(fastrand::u64(..100)));
            return Ok(Step::Again);
        }
        disk::crash_point("table-committed");
        Ok(Step::Wrote(version))
    }

    /// Removes the versions before `horizon`, and whatever only they, or writers that lost, have used.
    ///
    /// That frees their numbers. A very slow collector may create one again, and then sees that it is not the newest.
    fn expire(&self, listing: &Listing, horizon: &Version) -> Result<()> {
        let mut used: HashSet<&str> = horizon.files().collect();
        let own = Name::metadata(horizon.number);
        used.insert(&own);
        let mut unused: Vec<&Name> = listing.names().filter(|name| name.version <= horizon.number).collect();
        unused.retain(|name| !used.contains(name.text.as_str()));
        // The versions go first, so that none is left that cannot be read.
        unused.sort_by_key(|name| (name.role != Role::Metadata, name.version));
        for name in unused {
            self.folder.remove(&name.text)?;
            disk::crash_point("table-expiring");
        }
        Ok(())
    }
}
