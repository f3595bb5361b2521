//! Tests of the built binary. Those that need real servers are in `tests/servers`.

mod collecting;
mod commands;
mod crashes;
mod feed;
mod gateway;
mod layers;
mod partners;
mod relaying;
mod site;
mod tailing;
