//! Durations and sizes as a config writes them, and as a message does.

use std::borrow::Cow;
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// A number and a unit, or a number alone.
fn parse<'de, D: Deserializer<'de>>(deserializer: D, units: &[(&str, f64)], example: &str) -> Result<f64, D::Error> {
    let text = match Value::deserialize(deserializer)? {
        Value::String(text) => text,
        other => other.to_string(),
    };
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale = units.iter().find(|(names, _)| names.split(' ').any(|name| name.eq_ignore_ascii_case(unit.trim())));
    let value = number.trim().parse::<f64>().ok().zip(scale).map(|(number, (_, scale))| number * scale);
    value
        .filter(|value| (0.0..1e18).contains(value))
        .ok_or_else(|| serde::de::Error::custom(format!("cannot read `{text}`; write it like {example}")))
}

/// Seconds, or a number with `ms`, `s`, `m`, `h`, `d` or `w`. At most a hundred years.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl Period {
    pub const fn seconds(seconds: u64) -> Period {
        Period(Duration::from_secs(seconds))
    }

    pub fn nanos(self) -> u64 {
        self.0.as_nanos() as u64
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Period, D::Error> {
        let units = [("ms", 1e-3), (" s", 1.0), ("m min", 60.0), ("h", 3600.0), ("d", 86_400.0), ("w", 604_800.0)];
        parse(deserializer, &units, "30s, 5m, 12h or 7d")
            .map(|seconds| Period(Duration::from_secs_f64(seconds.min(3.2e9))))
    }
}

impl std::str::FromStr for Period {
    type Err = serde_json::Error;

    fn from_str(text: &str) -> Result<Period, serde_json::Error> {
        Period::deserialize(Value::from(text))
    }
}

/// Bytes, or a number with `K`, `M`, `G` or `T` (decimal), or `KiB`, `MiB` or `GiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Size, D::Error> {
        let units = [
            (" b", 1.0),
            ("k kb", 1e3),
            ("m mb", 1e6),
            ("g gb", 1e9),
            ("t tb", 1e12),
            ("kib", 1024.0),
            ("mib", 1_048_576.0),
            ("gib", 1_073_741_824.0),
        ];
        parse(deserializer, &units, "100M or 2G").map(|bytes| Size(bytes.round() as u64))
    }
}

macro_rules! number_or_text_schema {
    ($($name:ident),*) => {$(
        impl schemars::JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({"type": ["number", "string"]})
            }
        }
    )*};
}
number_or_text_schema!(Period, Size);

/// `1,234,567`.
pub fn grouped(number: impl std::fmt::Display) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// `1 file`, or `1,234 files`. The noun must take a plain `s`.
pub fn counted(count: impl std::fmt::Display, noun: &str) -> String {
    agreeing(count, noun, &format!("{noun}s"))
}

/// A count and the words that agree with it: `1 file is`, or `2 files are`.
pub fn agreeing(count: impl std::fmt::Display, one: &str, many: &str) -> String {
    let count = grouped(count);
    format!("{count} {}", if count == "1" { one } else { many })
}

/// Three digits and a decimal prefix, such as `1.23 MB` for the unit `B`.
pub fn scaled(value: f64, unit: &str) -> String {
    let step = (0..6).take_while(|&step| value >= 999.5 * 1000f64.powi(step)).count();
    let value = value / 1000f64.powi(step as i32);
    let decimals = if step == 0 || value >= 99.95 { 0 } else { 1 + usize::from(value < 9.995) };
    format!("{value:.decimals$} {}{unit}", ["", "k", "M", "G", "T", "P", "E"][step])
}
