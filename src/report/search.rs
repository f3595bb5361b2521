//! Finds stored records, oldest first, in bounded memory. `docs/reference/query.md` describes it.
//!
//! ```text
//! let search = Search { filter: Some("sc_status >= 500".parse()?), fields: USUAL.to_vec(), ..Search::default() };
//! search.run(&plan, &ledger, &mut |row| { println!("{}", cell(row[0])); Ok(true) })?;
//! ```

mod follow;
mod order;
mod output;
mod pass;
mod question;
pub mod sessions;

pub use follow::Follower;
pub use output::*;
pub use question::{Search, USUAL, choose_fields, fields};
