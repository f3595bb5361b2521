pub mod access_log;
pub mod json;
pub mod record;
pub mod spelling;
pub mod time;
pub mod uri;
