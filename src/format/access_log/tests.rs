//! Lines are written as each server's own documentation says that it writes them.

mod choosing;
mod express;
mod reading;
mod servers;
mod vendors;
mod wrappers;
