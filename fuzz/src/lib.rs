//! The layers of cdnilog that do no I/O, built from its own source, so that its library need not make them public.

#![allow(warnings, clippy::all, reason = "these modules are linted in their own crate, where they are private")]

#[path = "../../src"]
mod layers {
    pub mod access_log;
    pub mod address;
    pub mod atom;
    pub mod cmcd;
    pub mod codec;
    pub mod config;
    pub mod container;
    pub mod document;
    pub mod json;
    pub mod metadata;
    pub mod metering;
    pub mod plan;
    pub mod pricing;
    pub mod quantity;
    pub mod record;
    pub mod route;
    pub mod scan;
    pub mod spelling;
    pub mod time;
    pub mod transform;
    pub mod uri;
    pub mod usage;
}

pub use layers::*;
