//! The steps from one format to the next. A new ledger takes them all, as an old one takes those that it lacks.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;

use rusqlite::Connection;

use crate::state::ledger::db::{Db, damaged};
use crate::state::ledger::health::{COLLECTION_HEALTH, DELIVERY_HEALTH};
use crate::state::ledger::integrity::{Checker, Depth};
use crate::state::ledger::records::SINGLES;
use crate::state::ledger::{collector, edge, format_1, rollups, witness};
use crate::sys::disk;
use crate::sys::error::{Error, Result};

/// The step at index `n` turns format `n` into the next. An empty database has format 0.
const STEPS: [fn(&Db) -> Result<()>; 2] = [format_1::create, to_format_2];

/// The version of the state folder's format.
pub const FORMAT: u32 = STEPS.len() as u32;

fn to_format_2(db: &Db) -> Result<()> {
    db.move_format_1_notes("state", SINGLES)?;
    db.move_format_1_notes("delivery", DELIVERY_HEALTH.name)?;
    db.move_format_1_notes("collection", COLLECTION_HEALTH.name)?;
    rollups::create(db)?;
    edge::upgrade(db)?;
    collector::upgrade(db)?;
    db.execute_batch("DROP TABLE notes")
}

pub fn format_of(connection: &Connection) -> Result<u32> {
    match connection.query_row("PRAGMA user_version", [], |row| row.get(0))? {
        found if found > FORMAT => Err(Error::needs_operator(format!(
            "the state folder has format {found}, and this cdnilog reads up to {FORMAT}; run the newer release that wrote it"
        ))),
        found => Ok(found),
    }
}

fn take_steps(db: &Db, from: u32, to: u32) -> Result<()> {
    STEPS[from as usize..to as usize].iter().try_for_each(|step| step(db))?;
    db.execute_batch(&format!("PRAGMA user_version = {to}"))
}

/// Makes the tables in an empty database.
pub fn create(connection: &mut Connection) -> Result<()> {
    let transaction = connection.transaction()?;
    take_steps(&Db(&transaction), 0, FORMAT)?;
    Ok(transaction.commit()?)
}

/// Brings a ledger up to date in one transaction. One that is damaged is left as it is.
pub fn upgrade(connection: &mut Connection, witnessed: u64) -> Result<()> {
    let from = format_of(connection)?;
    let transaction = connection.transaction()?;
    let db = Db(&transaction);
    check_schema(&db, from)?;
    Checker::new(&db, Depth::Whole)?;
    take_steps(&db, from, FORMAT)?;
    check(&db, Depth::Whole, witnessed)?;
    disk::crash_point("upgrade-made");
    transaction.commit()?;
    disk::crash_point("upgrade-committed");
    Ok(())
}

/// Writes the ledger as it stands to an empty file.
pub fn copy(connection: &Connection, target: &Path) -> Result<()> {
    connection.execute("VACUUM INTO CAST(? AS TEXT)", [target.as_os_str().as_bytes()])?;
    Ok(())
}

/// Keeps a durable copy beside the ledger at `path`. It replaces that of an upgrade which was cut short, since the
/// older release may have run again in between.
pub fn keep_copy(connection: &Connection, path: &Path) -> Result<()> {
    let format = format_of(connection)?;
    let kept = path.with_extension(format!("format-{format}.sqlite"));
    let temporary = kept.with_added_extension("part");
    disk::remove(&temporary.with_extension("part-journal"))?;
    let file = disk::create(&temporary)?;
    copy(connection, &temporary).or_else(|error| disk::remove(&temporary).and(Err(error)))?;
    disk::crash_point("upgrade-copying");
    disk::sync(&file, &temporary)?;
    disk::rename(&temporary, &kept)?;
    disk::crash_point("upgrade-copied");
    tracing::info!(
        "the ledger is being upgraded from format {format} to {FORMAT}; {} is a copy of the old one",
        kept.display()
    );
    Ok(())
}

/// Fails if a ledger of the present format is damaged.
pub fn check(db: &Db, depth: Depth, witnessed: u64) -> Result<()> {
    check_schema(db, FORMAT)?;
    witness::check_commits(db, witnessed)?;
    let checker = Checker::new(db, depth)?;
    for table in [SINGLES, DELIVERY_HEALTH.name, COLLECTION_HEALTH.name] {
        checker.records(table)?;
    }
    rollups::check(&checker)?;
    edge::check(&checker)?;
    collector::check(&checker)
}

fn check_schema(db: &Db, format: u32) -> Result<()> {
    let found = statements(db)?;
    let is_whole = statements_of(format)?.iter().all(|statement| found.contains(statement));
    if is_whole { Ok(()) } else { Err(damaged("its tables are not those of its format")) }
}

fn statements(db: &Db) -> Result<Vec<String>> {
    db.rows("SELECT sql FROM sqlite_schema WHERE sql NOT NULL AND name != 'sqlite_sequence'", [], |row| {
        Ok(row.get::<_, String>(0)?.replace(char::is_whitespace, ""))
    })
}

/// The statements of an empty ledger in a format. A process makes that ledger only once.
fn statements_of(format: u32) -> Result<&'static [String]> {
    static KNOWN: [OnceLock<Vec<String>>; STEPS.len() + 1] = [const { OnceLock::new() }; STEPS.len() + 1];
    let known = &KNOWN[format as usize];
    if let Some(statements) = known.get() {
        return Ok(statements);
    }
    let model = Connection::open_in_memory()?;
    take_steps(&Db(&model), 0, format)?;
    let statements = statements(&Db(&model))?;
    Ok(known.get_or_init(|| statements))
}
