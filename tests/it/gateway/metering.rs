//! RFC 2227: the origin's side, a cache's side, and a tree of both.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use super::wire::{self, Backend, page};
use super::{AS_CACHE, CLIENTS, Gateway, columns, config, site_with};
use crate::site::wait_until;

const KNOWS: &str = "If-None-Match: \"abcde\"";

fn metered(directives: &str) -> Backend {
    Backend::with(&format!("Connection: meter\nMeter: {directives}"))
}

#[test]
fn the_exchanges_of_section_6_1_run_with_curl() {
    // Only the first response says `Connection: meter`.
    let backend = Backend::new(|request| {
        page(request, if request.field("if-none-match") == "-" { "Connection: meter" } else { "" })
    });
    let mut cache = Gateway::cache(&backend.address, "");
    // The third client asks for what will still be fresh in an hour, in place of waiting for one.
    for (later, is_stored) in [("", false), ("", true), ("Cache-Control: min-fresh=3601", true), ("", true)] {
        let answer = cache.curl("/", later, &["--request-target", "http://foo.com/bar.html"]);
        assert_eq!(
            answer.show("etag cache-control connection meter"),
            "200 | \"abcde\" | max-age=3600, s-maxage=0 | - | -"
        );
        assert_eq!((&*answer.body, answer.field("age") != "-"), ("0123456789", is_stored));
    }
    cache.stop();
    assert_eq!(backend.reports(), ["GET | - | -", "GET | \"abcde\" | c=1/0", "HEAD | \"abcde\" | c=1/0"]);
    for seen in backend.seen() {
        assert_eq!([seen.target(), &seen.field("host"), &seen.field("connection")], ["/bar.html", "foo.com", "meter"]);
    }
}

#[test]
fn the_responses_of_sections_6_2_and_6_3_are_obeyed() {
    for meter in ["max-uses=3, max-reuses=6, dont-report", "u=3,r=6,e"] {
        let backend =
            Backend::with(&format!("Connection: meter\nExpires: Sun, 06 Nov 1994 08:49:37 GMT\nMeter:{meter}"));
        let mut cache = Gateway::cache(&backend.address, "");
        let asked_after = |headers: &str, status: u16| {
            let answer = cache.curl("/bar.html", headers, &[]);
            assert_eq!(answer.show("expires"), format!("{status} | Sun, 06 Nov 1994 08:49:37 GMT"));
            backend.seen().len()
        };
        assert_eq!([(); 5].map(|()| asked_after("", 200)), [1, 1, 1, 1, 2]);
        assert_eq!([(); 7].map(|()| asked_after(KNOWS, 304)), [2, 2, 2, 2, 2, 2, 3]);
        cache.stop();
        assert_eq!(backend.reports(), ["GET | - | -", "GET | \"abcde\" | -", "GET | \"abcde\" | -"]);
    }
}

#[test]
fn an_origin_asks_only_what_was_offered_and_shuts_others_out() {
    let backend = Backend::with("Connection: meter\nMeter: u=99");
    let rules = "{path: /bar.html, meter: {}}, {path: /limited, meter: {max-uses: 3, max-reuses: 6, report: false}},
        {path: /both, meter: {max-uses: 3, timeout: 60}}";
    let origin = Gateway::origin(&backend, rules);
    let outside = "200 | - | - | max-age=3600, s-maxage=0";
    for (path, headers, version, expected) in [
        ("/bar.html", AS_CACHE.to_owned(), "--http1.1", "200 | meter | - | max-age=3600"),
        ("/bar.html", format!("{AS_CACHE}\nMeter: wont-limit"), "--http1.1", "200 | meter | - | max-age=3600"),
        ("/bar.html", format!("{AS_CACHE}\nMeter: wont-report"), "--http1.1", outside),
        ("/bar.html", "Connection: meter".to_owned(), "--http1.1", outside),
        ("/limited", "Connection: meter\nMeter: x".to_owned(), "--http1.1", "200 | meter | u=3,r=6,e | max-age=3600"),
        ("/limited", format!("{AS_CACHE}\nMeter: y"), "--http1.1", outside),
        ("/both", AS_CACHE.to_owned(), "--http1.1", "200 | meter | u=3,t=60 | max-age=3600"),
        ("/both", AS_CACHE.to_owned(), "--http1.0", outside),
        ("/both", "Proxy-Authorization: Bearer of-cache\nMeter: w".to_owned(), "--http1.1", outside),
        ("/open", AS_CACHE.to_owned(), "--http1.1", "200 | - | - | max-age=3600"),
    ] {
        let answer = origin.curl(path, &headers, &[version]);
        assert_eq!(answer.show("connection meter cache-control"), expected, "{path} {headers} {version}");
    }
    assert!(backend.seen().iter().all(|seen| seen.show("connection meter proxy-authorization") == "GET | - | - | -"));
}

#[test]
fn an_origin_keeps_counts_by_instance_and_variant_from_proxies_that_it_knows() {
    let backend = Backend::new(|request| match request.target() {
        "/down" => "503 Service Unavailable\n\n".to_owned(),
        _ => page(request, "Vary: Accept-Language"),
    });
    let mut origin = Gateway::origin(&backend, "{path: /, meter: {}}");
    for request in [
        format!("GET /a\n{AS_CACHE}\nAccept-Language: sw"),
        format!("GET /a\n{AS_CACHE}\nAccept-Language: sw\n{KNOWS}\nMeter: count=1/0"),
        format!("HEAD /a\n{AS_CACHE}\nAccept-Language: sw\n{KNOWS}\nMeter: c=10/2"),
        format!("HEAD /a\n{AS_CACHE}\nAccept-Language: en\n{KNOWS}\nMeter: c=20/0"),
        format!("GET /a\n{AS_CACHE}\nAccept-Language: en\nIf-None-Match: \"old\"\nMeter: c=30/3"),
        // None of these counts is taken.
        format!("HEAD /a\nConnection: meter\n{KNOWS}\nMeter: c=100/0"),
        format!("HEAD /a\n{AS_CACHE}x\n{KNOWS}\nMeter: c=100/0"),
        format!("HEAD /a\n{}\n{KNOWS}\nMeter: c=100/0", AS_CACHE.replace("of-cache", "wrong")),
        format!("HEAD /a HTTP/1.0\n{AS_CACHE}\n{KNOWS}\nMeter: c=100/0"),
        format!("HEAD /a\n{AS_CACHE}\nMeter: c=100/0"),
        format!("HEAD /a\n{AS_CACHE}\n{KNOWS}, \"old\"\nMeter: c=100/0"),
        format!("HEAD /down\n{AS_CACHE}\n{KNOWS}\nMeter: c=100/0"),
    ] {
        origin.ask(&request);
    }
    origin.stop();
    origin
        .site
        .write("gateway.yaml", config("origin", &backend.address, "clients: [{name: listed, addresses: 127.0.0.0/8}]"));
    origin.restart();
    origin.ask(&format!("HEAD /b\nConnection: meter\n{KNOWS}\nMeter: c=7/0\nAccept-Language: en"));
    assert_eq!(
        columns(&origin.report()["metered"], "client resource instance variant served revalidated uses reuses"),
        [
            "cache /a \"abcde\" accept-language: en 1 0 20 0",
            "cache /a \"abcde\" accept-language: sw 1 1 11 2",
            "cache /a \"old\" accept-language: en 0 0 30 3",
            "listed /b \"abcde\" accept-language: en 0 0 7 0",
        ]
    );
}

#[test]
fn ranges_heads_and_variants_are_counted_by_the_rules() {
    let backend = Backend::with("Connection: meter\nVary: Accept-Language");
    let mut cache = Gateway::cache(&backend.address, "");
    for (request, expected, body) in [
        ("GET /a", "200 | -", "0123456789"),
        ("GET /a\nRange: bytes=0-3", "206 | bytes 0-3/10", "0123"),
        ("GET /a\nRange: bytes=-99", "206 | bytes 0-9/10", "0123456789"),
        ("GET /a\nRange: bytes=4-\nIf-Range: \"old\"", "200 | -", "0123456789"),
        ("GET /a\nRange: bytes=0-3\nIf-None-Match: W/\"abcde\"", "304 | -", ""),
        // These do not count.
        ("GET /a\nRange: bytes=7-99\nIf-Range: \"abcde\"", "206 | bytes 7-9/10", "789"),
        ("GET /a\nRange: bytes=10-", "416 | bytes */10", ""),
        ("GET /a\nRange: bytes=4-\nIf-None-Match: \"abcde\"", "304 | -", ""),
        ("HEAD /a", "200 | -", ""),
    ] {
        let answer = cache.ask(&format!("{request}\nAccept-Language: sw"));
        assert_eq!((&*answer.show("content-range"), &*answer.body), (expected, body), "{request}");
    }
    (0..2).for_each(|_| assert_eq!(cache.ask("GET /a\nAccept-Language: en").status(), 200));
    cache.stop();
    let mut seen: Vec<String> = backend.seen().iter().map(|seen| seen.show("accept-language meter")).collect();
    seen.sort();
    assert_eq!(seen, ["GET | en | -", "GET | sw | -", "HEAD | en | c=1/0", "HEAD | sw | c=3/1"]);
}

#[test]
fn counts_are_summed_and_ride_only_on_a_condition_that_names_their_instance() {
    let backend = metered("d");
    let mut cache = Gateway::cache(&backend.address, CLIENTS);
    let ask = |first: &str, more: &str| cache.ask(&format!("{first} /a\n{AS_CACHE}\n{more}")).status();
    let statuses = [
        ask("HEAD", &format!("{KNOWS}\nMeter: c=9/9")),
        ask("GET", ""),
        ask("GET", ""),
        ask("GET", &format!("{KNOWS}\nMeter: c=5/2")),
        ask("HEAD", "If-None-Match: \"old\"\nMeter: c=8/8"),
        ask("GET", &format!("{KNOWS}, \"old\"\nCache-Control: no-cache\nMeter: c=100/0")),
        ask("GET", "If-None-Match: W/\"abcde\"\nCache-Control: no-cache\nMeter: c=10/0"),
        ask("GET", ""),
        ask("HEAD", &format!("{KNOWS}\nPragma: no-cache")),
    ];
    assert_eq!(statuses, [304, 200, 200, 304, 200, 304, 304, 200, 304]);
    assert_eq!(cache.ask("GET /a").status(), 401);
    cache.stop();
    assert_eq!(
        backend.reports(),
        [
            "HEAD | \"abcde\" | c=9/9",
            "GET | - | -",
            "HEAD | \"old\" | c=8/8",
            "GET | \"abcde\", \"old\" | -",
            "GET | W/\"abcde\" | c=16/3",
            "HEAD | \"abcde\" | c=1/0",
        ]
    );
}

#[test]
fn a_limit_is_divided_among_children_and_others_are_shut_out() {
    let backend = metered("max-uses=10");
    let cache = Gateway::cache(&backend.address, CLIENTS);
    let outside = "200 | - | - | max-age=3600, s-maxage=0";
    let child = |more: &str| cache.ask(&format!("GET /a\n{AS_CACHE}\n{more}")).show("connection meter cache-control");
    // Five are given away. Each later request is a use, and a child then gets half of the rest.
    assert_eq!(child(""), "200 | meter | u=5 | max-age=3600");
    assert_eq!([child("Meter: wont-limit"), child("Meter: wont-report")], [outside; 2]);
    assert_eq!(child(""), "200 | meter | u=1 | max-age=3600");
    assert_eq!(child(KNOWS), "304 | meter | u=0 | max-age=3600");
    assert_eq!(backend.seen().len(), 1);
    assert_eq!(child(KNOWS), "304 | meter | u=5 | max-age=3600");
    assert_eq!(backend.reports()[1], "GET | \"abcde\" | c=3/1");

    let mut open = Gateway::cache(&backend.address, "");
    for request in ["GET /b\nConnection: meter", "GET /b\nConnection: meter\nMeter: c=50/0\nIf-None-Match: \"old\""] {
        assert_eq!(open.ask(request).show("connection meter cache-control"), outside);
    }
    open.stop();
    assert_eq!(backend.reports().pop().unwrap(), "HEAD | \"abcde\" | c=1/0");
}

#[test]
fn a_spent_limit_is_revalidated_once_at_a_time() {
    let (pending, most) = (AtomicU64::new(0), Arc::new(AtomicU64::new(0)));
    let noted = Arc::clone(&most);
    let backend = Backend::new(move |request| {
        noted.fetch_max(pending.fetch_add(1, SeqCst) + 1, SeqCst);
        std::thread::sleep(Duration::from_millis(30));
        pending.fetch_sub(1, SeqCst);
        page(request, "Connection: meter\nMeter: u=2")
    });
    let cache = Gateway::cache(&backend.address, "");
    cache.ask("GET /a");
    std::thread::scope(|scope| {
        (0..29).for_each(|_| _ = scope.spawn(|| assert_eq!(cache.ask("GET /a").body, "0123456789")))
    });
    assert_eq!((most.load(SeqCst), backend.seen().len()), (1, 10));
}

#[test]
fn a_count_is_reported_by_its_timeout_and_again_if_that_fails() {
    let (is_down, has_failed) = (AtomicBool::new(true), Arc::new(AtomicBool::new(false)));
    let noted = Arc::clone(&has_failed);
    let backend = Backend::new(move |request| {
        if request.method() == "HEAD" && is_down.swap(false, SeqCst) {
            noted.store(true, SeqCst);
            return "503 Service Unavailable\n\n".to_owned();
        }
        let date = httpdate::fmt_http_date(SystemTime::now() - Duration::from_secs(52));
        page(request, &format!("Connection: meter\nMeter: timeout=1\nDate: {date}"))
    });
    let cache = Gateway::cache(&backend.address, "");
    (0..3).for_each(|_| assert_eq!(cache.ask("GET /a").status(), 200));
    wait_until(|| has_failed.load(SeqCst) && backend.seen().len() == 3);
    cache.ask("GET /a");
    assert_eq!(
        backend.reports(),
        ["GET | - | -", "HEAD | \"abcde\" | c=2/0", "HEAD | \"abcde\" | c=2/0", "GET | \"abcde\" | -"]
    );
}

#[test]
fn a_count_is_reported_when_its_response_is_evicted_or_invalidated() {
    let modified = "Fri, 06 Dec 1996 18:44:29 GMT";
    let backend = Backend::new(move |_| {
        format!(
            "200 OK\nConnection: meter\nCache-Control: max-age=3600\nLast-Modified: {modified}\n\n{}",
            "x".repeat(40_000)
        )
    });
    let cache = Gateway::cache(&backend.address, "cache-size: 100K");
    for (requests, expected) in [("GET /a,GET /a,GET /b,GET /b,GET /a,GET /c", "/b c=1/0"), ("DELETE /a", "/a c=2/0")] {
        let before = backend.seen().len();
        requests.split(',').for_each(|request| assert_eq!(cache.ask(request).body.len(), 40_000));
        let report = || backend.seen().into_iter().skip(before).find(|seen| seen.method() == "HEAD");
        wait_until(|| report().is_some());
        let report = report().unwrap();
        assert_eq!(format!("{} {}", report.target(), report.field("meter")), expected);
        assert_eq!(report.field("if-modified-since"), modified);
    }
}

#[test]
fn a_count_outlives_a_failed_revalidation_and_a_client_that_leaves() {
    let (is_down, is_held) = (AtomicBool::new(true), Arc::new(AtomicBool::new(true)));
    let holds = Arc::clone(&is_held);
    let backend = Backend::new(move |request| {
        if request.field("meter") != "-" && is_down.swap(false, SeqCst) {
            wait_until(|| !holds.load(SeqCst));
            return "500 Internal Server Error\n\n".to_owned();
        }
        page(request, "Connection: meter\nMeter: u=1")
    });
    let mut cache = Gateway::cache(&backend.address, "");
    (0..2).for_each(|_| assert_eq!(cache.ask("GET /a").status(), 200));
    let leaving = wire::send(&cache.address, "GET /a");
    wait_until(|| backend.seen().len() == 2);
    drop(leaving);
    is_held.store(false, SeqCst);
    cache.stop();
    assert_eq!(backend.reports(), ["GET | - | -", "GET | \"abcde\" | c=1/0", "HEAD | \"abcde\" | c=1/0"]);
}

#[test]
fn an_old_or_unwilling_server_is_made_no_more_offers() {
    for first in ["HTTP/1.0 200 OK\nConnection: meter, close\nMeter: u=0", "200 OK\nConnection: meter\nMeter: wont-ask"]
    {
        let backend = Backend::new(move |_| format!("{first}\nCache-Control: max-age=60\nEtag: \"a\"\n\nbody"));
        let mut cache = Gateway::cache(&backend.address, "");
        for path in ["/a", "/a", "/b"] {
            assert_eq!(cache.ask(&format!("GET {path}")).show("cache-control meter"), "200 | max-age=60 | -");
        }
        cache.stop();
        assert_eq!(
            backend.seen().iter().map(|seen| seen.show("connection")).collect::<Vec<_>>(),
            ["GET | meter", "GET | -"]
        );
    }
}

#[test]
fn a_tree_of_three_caches_keeps_to_each_grant_and_loses_no_count() {
    const MAX_USES: u64 = 7;
    // Each answer of the backend becomes one grant, and every response that is served under it carries its number.
    let grants = AtomicU64::new(0);
    let backend = Backend::new(move |request| page(request, &format!("Grant: {}", grants.fetch_add(1, SeqCst))));
    let origin =
        Gateway::origin(&backend, &format!("{{path: /, meter: {{max-uses: {MAX_USES}, max-reuses: {MAX_USES}}}}}"));
    let mut parent = Gateway::cache(&origin.address, CLIENTS);
    // The second child has room for two of the three resources, so it evicts all the time.
    let leaf =
        |more| Gateway::start(site_with(&config("cache", &parent.address, &format!("token: of-cache, {more}"))), &[]);
    let mut children = [leaf(""), leaf("cache-size: 7K")];
    let addresses = [&children[0].address, &children[1].address, &parent.address];
    let answers: Vec<(String, wire::Message)> = std::thread::scope(|scope| {
        let client = |seed: u64| {
            let mut random = fastrand::Rng::with_seed(seed);
            let ask = move |_| {
                let (path, condition) = (format!("/{}", random.u8(..3)), if random.u8(..4) == 0 { KNOWS } else { "" });
                let request = format!("GET {path}\nProxy-Authorization: Bearer agt_2\n{condition}");
                (path, wire::ask(addresses[seed as usize % 3], &request).unwrap())
            };
            scope.spawn(move || (0..150).map(ask).collect::<Vec<_>>())
        };
        (0..12).map(client).collect::<Vec<_>>().into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    children.iter_mut().for_each(Gateway::stop);
    parent.stop();

    let (mut by_grant, mut by_path) = (HashMap::new(), HashMap::new());
    for (path, answer) in &answers {
        assert!(matches!((answer.status(), &*answer.body), (200, "0123456789") | (304, "")), "{answer:?}");
        *by_grant.entry((answer.field("grant"), answer.status())).or_insert(0) += 1;
        *by_path.entry(path.as_str()).or_insert(0) += 1;
    }
    // The response that fetched a grant is not one of its uses.
    assert!(by_grant.values().all(|&served| served <= MAX_USES + 1), "{by_grant:?}");
    assert!(backend.seen().len() < answers.len() / 2, "the caches saved little");
    assert_eq!(
        columns(&origin.report()["metered"], "resource hits"),
        ["/0", "/1", "/2"].map(|path| format!("{path} {}", by_path[path]))
    );
}
