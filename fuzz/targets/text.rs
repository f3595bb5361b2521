//! The small languages: feeds, usage reports, headers, paths, patterns, templates, times and addresses.

#![no_main]

use cdnilog_fuzz::metering::{Offer, Terms};
use cdnilog_fuzz::{address, atom, cmcd, container, pricing, quantity, route, time, transform, usage};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (first, rest) = text.split_once('\n').unwrap_or((text, ""));
    _ = atom::read(text, &"https://edge.example/feed".parse().unwrap());
    _ = (
        usage::parse(text.as_bytes()),
        usage::link_target(first),
        cmcd::session_in_uri(first.as_bytes(), &mut Vec::new()),
    );
    _ = (first.parse::<time::Instant>(), first.parse::<container::Template>(), first.parse::<route::HostPattern>());
    let quoted = serde_json::Value::from(first);
    _ = (serde_json::from_value::<quantity::Period>(quoted.clone()), serde_json::from_value::<quantity::Size>(quoted));
    _ = route::PathPattern::new(first, false).map(|pattern| pattern.matches(rest.as_bytes()));
    _ = first.parse::<transform::Substitution>().map(|found| found.apply(rest.as_bytes(), &mut Vec::new()));
    _ = pricing::Price::new("USD".to_owned(), pricing::Unit::Cpm, 5000, &[], None).is_met_by(first.as_bytes(), 0);
    if let Some(path) = pricing::path::Path::read(first) {
        assert_eq!(pricing::path::Path::read(&path.normal), Some(path));
    }
    if let Ok(expected) = first.parse::<std::net::IpAddr>() {
        assert_eq!(address::parse(first.as_bytes()), Some(expected.to_canonical()));
    }
    if let Ok(meter) = first.parse() {
        let names = [http::header::CONNECTION, http::HeaderName::from_static("meter")];
        let headers = names.into_iter().zip([http::HeaderValue::from_static("meter"), meter]).collect();
        _ = (Offer::read(http::Version::HTTP_11, &headers), Terms::read(http::Version::HTTP_11, &headers));
    }
});
