//! The role that sums what was collected, or what was sent, and says whether that is all of it.

mod calendar;
mod collected;
pub mod console;
pub mod doctor;
mod group;
mod hours;
pub mod html;
pub mod invoice;
mod key;
pub mod kpi;
mod query;
pub mod render;
mod rollups;
mod row_insights;
mod scan;
pub mod search;
mod sent;
mod speakers;
pub mod statement;
pub mod status;
mod summary;
mod summer;

pub use crate::base::table::table;
pub use collected::collected;
pub use key::Key;
pub use query::Query;
pub use rollups::{Side, each_rollup, sent};
pub use summary::Report;
