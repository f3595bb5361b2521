//! Retention, when a process starts with a clock that has jumped.

use crate::site::*;

const YEAR: i64 = 366 * 86_400;

pub fn run_with_step(site: &Site, config: &str, seconds: i64) {
    site.write("step", seconds.to_string());
    let mut command = site.command(&format!("run -c {config} --once"));
    let output = command.env("CDNILOG_CLOCK_STEP", site.path("step")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

fn edge() -> Site {
    let site = Site::new(&format!("{EDGE}    feed: {{compression: none}}\n"));
    site.write("logs/access.log", "");
    site
}

/// The files of the feed, and the copies of those that were pushed.
fn kept(site: &Site) -> (Vec<u64>, Vec<u64>) {
    (site.ids("state/spool/1"), site.ids("state/sent"))
}

#[test]
fn a_start_with_a_wrong_clock_expires_nothing() {
    let site = edge();
    site.append("logs/access.log", lines(0..10));
    site.once();
    site.add_collector("");
    site.write("collector.yaml", site.read("collector.yaml").replace("store: {", "store: {retention: 9999d, "));
    site.exits(0, "run -c collector.yaml --once");
    for years in [50, -30, 0] {
        run_with_step(&site, "edge.yaml", years * YEAR);
        run_with_step(&site, "collector.yaml", years * YEAR);
        assert_eq!(kept(&site), (all(0..10), all(0..10)), "{years}");
        assert_eq!(site.totals(), (10, (0..10).sum()), "{years}");
        assert_eq!(site.ids("collected/inbox"), all(0..10), "{years}");
    }
}

#[test]
fn what_was_sealed_while_the_clock_was_behind_stays_once_it_is_right() {
    let site = edge();
    site.once();
    site.append("logs/access.log", lines(0..10));
    run_with_step(&site, "edge.yaml", -YEAR);
    site.once();
    assert_eq!(kept(&site), (all(0..10), all(0..10)));
}
