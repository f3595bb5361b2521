//! Both daemons are killed, at random and at each named point, and every line arrives once.

use crate::site::*;

const EDGE_POINTS: [&str; 9] = [
    "bodies-written",
    "bodies-synced",
    "committed",
    "seal-written",
    "seal-synced",
    "seal-recorded",
    "delivery-prepared",
    "delivery-committed",
    "released",
];
const COLLECTOR_POINTS: [&str; 4] = ["inbox-renamed", "inbox-recorded", "store-staged", "store-recorded"];

#[test]
fn kills_neither_lose_nor_repeat_a_line() {
    crash_at_each_point(&[]);
}

#[test]
fn power_cuts_that_drop_what_was_not_synced_neither_lose_nor_repeat_a_line() {
    crash_at_each_point(&[("CDNILOG_POWER_CUT", "1")]);
}

#[test]
fn a_power_cut_on_a_disk_that_ignores_syncs_is_noticed() {
    let site = Site::new(&EDGE.replace("interval: 1", "interval: 9999d"));
    site.write("logs/access.log", lines(0..5));
    let mut daemon =
        site.spawn_with("edge.yaml", &[("CDNILOG_CRASH_AT", "committed:2"), ("CDNILOG_POWER_CUT", "lying")]);
    wait_until(|| daemon.has_ended());
    assert!(site.exits(1, "run -c edge.yaml --once").1.contains("shorter than the ledger says"));
}

fn crash_at_each_point(variables: &[(&str, &str)]) {
    let (port, mut random) = (free_port(), fastrand::Rng::with_seed(2));
    let feed = "    feed: {archive-size: 3, container-metadata: {interval: 1, maximum-size: 20K}}";
    let site = Site::new(&format!(
        "{EDGE}{feed}\nserve: {{listen: '127.0.0.1:{port}', tls: {{cert: edge.pem, key: edge.key, client-ca: ca.pem}}}}\n"
    ));
    site.exits(0, "init certs");
    let collector =
        site.exits(0, "init collector").0.replace("localhost:8443/feeds/ucdn1", &format!("127.0.0.1:{port}/feeds/one"));
    site.write("collector.yaml", collector + "    poll-interval: 100ms\nstore: {flush-interval: 0}\n");
    let mut next = 0;
    let mut write = |random: &mut fastrand::Rng| {
        let count = random.u64(1..60);
        site.append("logs/access.log", lines(next..next + count));
        next += count;
        if random.u8(..20) == 0 {
            site.rename("logs/access.log", &format!("logs/access.log.{next}"));
        }
    };
    for (victim, other, points) in
        [("edge.yaml", "collector.yaml", &EDGE_POINTS[..]), ("collector.yaml", "edge.yaml", &COLLECTOR_POINTS[..])]
    {
        let _other = site.start(other);
        for point in points {
            let crash_at = format!("{point}:{}", random.u8(1..3));
            let mut daemon = site.spawn_with(victim, &[&[("CDNILOG_CRASH_AT", &*crash_at)], variables].concat());
            wait_until(|| {
                write(&mut random);
                daemon.has_ended()
            });
            assert_eq!(
                std::os::unix::process::ExitStatusExt::signal(&daemon.child.wait().unwrap()),
                Some(9),
                "{point}: {}",
                daemon.said()
            );
        }
    }
    for _ in 0..10 {
        let _daemons = [site.spawn("edge.yaml", ""), site.spawn("collector.yaml", "")];
        let mut steps = random.u8(1..30);
        wait_until(|| {
            write(&mut random);
            steps -= 1;
            steps == 0
        });
    }
    let daemons = [site.start("edge.yaml"), site.start("collector.yaml")];
    wait_until(|| {
        site.totals().0 >= next && site.json("status -c edge.yaml --json")["destinations"][1]["backlog-records"] == 0
    });
    daemons.into_iter().rev().for_each(Daemon::stop);
    _ = std::fs::remove_file(site.path("collector-state/inbox/dcdn1/incoming"));
    assert_eq!(site.totals(), (next, (0..next).sum()));
    assert!(site.ids("collector-state/inbox") == all(0..next) && site.ids("out") == all(0..next));
    site.exits(0, "audit -c collector.yaml");
}

#[test]
fn damaged_state_stops_the_daemon_and_says_what_to_do() {
    type Damage = fn(&Site);
    let cases: [(Damage, &str); 4] = [
        (|site| site.write("state/spool/1/1.body", ""), "doctor --repair"),
        (
            |site| site.write("state/spool/1/1.body", site.read("state/spool/1/1.body").replace("GET", "GEU")),
            "checksum",
        ),
        (|site| site.remove("state/ledger.sqlite"), "no ledger"),
        (|site| site.write("edge.yaml", EDGE.replace("edge1", "edge2")), "belongs to the node edge1"),
    ];
    for (damage, expected) in cases {
        let site = Site::new(&EDGE.replace("interval: 1", "interval: 9999d"));
        site.write("logs/access.log", lines(0..5));
        let daemon = site.start("edge.yaml");
        assert!(site.exits(2, "run -c edge.yaml --once").1.contains("another cdnilog"));
        wait_until(|| site.input()["records"] == 5);
        daemon.stop();
        damage(&site);
        let (_, said) = site.exits(1, "run -c edge.yaml --once");
        assert!(said.contains(expected), "{said}");
        if said.contains("is shorter") {
            site.exits(0, "abandon -c edge.yaml --partner one");
            site.once();
            assert!(site.declares("out", "abandoned"));
        }
    }
}
