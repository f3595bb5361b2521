//! A CDN in the middle of a chain.

use crate::site::*;

/// A node that relays the folder `from` to the folder `to`.
fn relay(node: &str, from: &str, to: &str) -> String {
    format!(
        "node: {node}\nstate-dir: {node}
sources: [{{name: below, transport-type: folder, endpoint: {{path: {from}}}, relay: true, poll-interval: 100ms, keep-originals: 0}}]
partners:
  - name: above
    hosts: '*.example'
    u-uri: [{{from: cdn.example, to: ucdn.example}}]
    logging: {{transports: [{{transport-type: folder, endpoint: {{path: {to}}}, container-metadata: {{interval: 1}}}}]}}"
    )
}

fn chain() -> Site {
    let site = Site::new(EDGE);
    site.write("middle.yaml", relay("middle", "out", "top"));
    site.write("collector.yaml", "state-dir: collected\nsources: [{name: dcdn, transport-type: folder, endpoint: {path: top}, poll-interval: 100ms}]");
    ["out", "top"].iter().for_each(|folder| std::fs::create_dir(site.path(folder)).unwrap());
    site
}

const TIERS: [&str; 3] = ["edge.yaml", "middle.yaml", "collector.yaml"];

fn run_each_once(site: &Site) {
    TIERS.iter().for_each(|config| drop(site.exits(0, &format!("run -c {config} --once"))));
}

#[test]
fn three_tiers_killed_at_random_bill_each_line_once() {
    let (site, mut random, mut next) = (chain(), fastrand::Rng::with_seed(6), 0);
    let mut daemons = TIERS.map(|config| Some(site.spawn(config, "")));
    for _ in 0..18 {
        let until = next + random.u64(5..25) * 20;
        wait_until(|| {
            site.append("logs/access.log", lines(next..next + 20));
            next += 20;
            next == until
        });
        let victim = random.usize(..3);
        daemons[victim] = None;
        daemons[victim] = Some(site.spawn(TIERS[victim], ""));
    }
    drop(daemons);
    run_each_once(&site);
    assert!(site.ids("top") == all(0..next) && site.totals() == (next, (0..next).sum()));
    assert_eq!(site.json("report -c collector.yaml --format json")["rows"][0]["host"], "ucdn.example");
    assert!(site.json("audit -c collector.yaml --json")["streams"][0]["complete-through"].is_string());
}

#[test]
fn a_gap_is_passed_on_and_can_be_accepted_on_the_record() {
    let site = chain();
    site.write("logs/access.log", lines(0..5) + "nonsense\n" + &lines(5..9));
    run_each_once(&site);
    let audit: serde_json::Value = serde_json::from_str(&site.exits(1, "audit -c collector.yaml --json").0).unwrap();
    site.exits(2, "accept -c collector.yaml --reason scanner 0000");
    site.exits(
        0,
        &format!(
            "accept -c collector.yaml --reason scanner {}",
            audit["streams"][0]["findings"][0]["id"].as_str().unwrap()
        ),
    );
    assert!(site.exits(0, "audit -c collector.yaml").0.contains("a source of the relay has a gap (accepted by"));
    let is_complete = || site.json("report -c collector.yaml --to 2100-01 --format json")["complete"] == true;
    assert!(!is_complete());
    site.exits(0, "retire -c collector.yaml --reason closed middle");
    assert!(is_complete());
}

#[test]
fn records_that_come_round_in_a_loop_are_not_relayed_again() {
    let site = chain();
    site.write("back.yaml", relay("back", "top", "out"));
    site.write("logs/access.log", lines(0..5));
    site.once();
    for config in ["middle.yaml", "back.yaml"] {
        site.exits(0, &format!("run -c {config} --once"));
    }
    assert!(site.exits(0, "run -c middle.yaml --once").1.contains("loop"));
    assert_eq!(site.ids("top"), all(0..5));
}
