//! Plain HTTP through the gateway: what is stored, and how messages cross.

use std::io::{BufRead, Read, Write};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::wire::{self, Backend, page};
use super::{Gateway, config, site_with};
use crate::site::{free_port, wait_until};

#[test]
fn only_what_http_allows_is_served_from_the_store() {
    // The response's fields, the request's, and whether a second request is answered from the store.
    let cases = [
        ("Cache-Control: MAX-AGE=60", "", true),
        ("Expires: Fri, 01 Jan 2100 00:00:00 GMT", "", true),
        ("Cache-Control: max-age=60\nPricing: floor=1, valid_until=@1", "", true),
        ("Cache-Control: max-age=60, public", "Authorization: Basic dXNlcg==", true),
        ("Cache-Control: max-age=0\nPricing: floor=1, valid_until=@4102444800", "", false),
        ("Cache-Control: max-age=60", "Authorization: Basic dXNlcg==", false),
        ("Cache-Control: max-age=60", "Cache-Control: no-store", false),
        ("Cache-Control: max-age=60, Private", "", false),
        ("Cache-Control: max-age=60\nCache-Control: no-store", "", false),
        ("Cache-Control: max-age=60, s-maxage=0\nEtag: \"a\"", "Cache-Control: max-stale", false),
        ("Cache-Control: max-age=60\nAge: 18446744073709551615", "", false),
        ("Cache-Control: max-age=60, public\nSet-Cookie: a=b", "", false),
        ("Cache-Control: max-age=60\nVary: Accept, *", "", false),
        ("Cache-Control: max-age=60\nConnection: meter", "", false),
    ];
    let backend = Backend::new(move |request| {
        format!("200 OK\n{}\n\nbody", cases[request.target()[1..].parse::<usize>().unwrap()].0)
    });
    let cache = Gateway::cache(&backend.address, "");
    for (number, (response, request, is_stored)) in cases.into_iter().enumerate() {
        let before = backend.seen().len();
        assert_eq!([(); 2].map(|()| cache.ask(&format!("GET /{number}\n{request}")).body), ["body"; 2]);
        assert_eq!(backend.seen().len() - before, if is_stored { 1 } else { 2 }, "{response} {request}");
    }
    let asked = |path: &str| cache.ask(&format!("GET {path}\nCache-Control: only-if-cached")).status();
    assert_eq!(["/0", "/7"].map(asked), [200, 504]);
    cache.curl("/0", "Host: other.example", &[]);
    assert_eq!(backend.seen().pop().unwrap().field("host"), "other.example");
    Gateway::cache(&backend.address, "upstream-host: inner.example").ask("GET /0");
    assert_eq!(backend.seen().pop().unwrap().field("host"), "inner.example");
}

#[test]
fn a_stale_response_is_revalidated_and_a_new_instance_replaces_it() {
    let asked = AtomicU64::new(0);
    let backend = Backend::new(move |request| match asked.fetch_add(1, SeqCst) {
        0 => "200 OK\nCache-Control: max-age=1\nEtag: \"old\"\nLink: </a>\nLink: </b>\n\nold".to_owned(),
        1 => "304 Not Modified\nEtag: \"old\"\nEdition: 2".to_owned(),
        _ => page(request, ""),
    });
    let cache = Gateway::cache(&backend.address, "");
    wait_until(|| cache.ask("GET /a").show("link edition") == "200 | </a>, </b> | 2");
    wait_until(|| cache.ask("GET /a").body == "0123456789");
    assert_eq!(cache.ask("GET /a").show("etag link"), "200 | \"abcde\" | -");
    assert_eq!(backend.reports(), ["GET | - | -", "GET | \"old\" | -", "GET | \"old\" | -"]);
}

fn read_until(stream: &mut impl BufRead, text: &str) {
    assert!(stream.lines().any(|line| line.unwrap().contains(text)), "{text} never came");
}

#[test]
fn bodies_stream_both_ways_through_both_roles() {
    // Each side sends its next piece only when it has seen the other's last.
    let backend = wire::listen(|mut stream| {
        let request = wire::read(&mut stream, false).unwrap();
        assert_eq!(request.show("private keep-alive upgrade te"), "POST | - | - | - | -");
        read_until(&mut stream, "ping");
        write!(
            stream.get_mut(),
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: private\r\nPrivate: 1\r\n\r\n5\r\npong\n\r\n"
        )
        .unwrap();
        read_until(&mut stream, "last");
        write!(stream.get_mut(), "4\r\nend\n\r\n0\r\n\r\n").unwrap();
    });
    let origin = Gateway::start(site_with(&config("origin", &backend, "rules: [{path: /, meter: {}}]")), &[]);
    let cache = Gateway::cache(&origin.address, "");
    let request =
        "POST /a\nTransfer-Encoding: chunked\nConnection: private\nPrivate: 1\nKeep-Alive: 5\nUpgrade: h2c\nTE: gzip";
    let mut stream = wire::send(&cache.address, request).unwrap();
    write!(stream.get_mut(), "5\r\nping\n\r\n").unwrap();
    assert_eq!(wire::read(&mut stream, false).unwrap().show("private"), "200 | -");
    read_until(&mut stream, "pong");
    write!(stream.get_mut(), "5\r\nlast\n\r\n0\r\n\r\n").unwrap();
    read_until(&mut stream, "end");
}

#[test]
fn a_body_is_stored_only_if_it_came_whole_and_fits() {
    let asked = AtomicU64::new(0);
    let backend = wire::listen(move |mut stream| {
        let target = wire::read(&mut stream, false).unwrap().target().to_owned();
        let piece = "x".repeat(if target == "/large" { 2000 } else { 20 });
        let number = asked.fetch_add(1, SeqCst);
        let head = format!(
            "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nConnection: close\r\nTransfer-Encoding: chunked\r\nNumber: {number}"
        );
        write!(stream.get_mut(), "{head}\r\n\r\n{:x}\r\n{piece}\r\n", piece.len()).unwrap();
        match &*target {
            "/broken" => {}
            "/stalled" => _ = stream.read(&mut [0]),
            _ => write!(stream.get_mut(), "0\r\n\r\n").unwrap(),
        }
    });
    let cache = Gateway::cache(&backend, "maximum-object-size: 1K, connect: {timeout: 2s}");
    let fetch = |path: &str| {
        let answer =
            cache.try_curl(&format!("http://{}{path}", cache.address), "", &[]).filter(|answer| answer.status() == 200);
        answer.map_or("failed".to_owned(), |answer| format!("{} {}", answer.field("number"), answer.body.len()))
    };
    assert_eq!(["/small", "/small", "/large", "/large"].map(fetch), ["0 20", "0 20", "1 2000", "2 2000"]);
    assert_eq!(["/broken", "/broken", "/stalled"].map(fetch), ["failed"; 3]);
    assert_eq!(cache.curl("/stalled", "Cache-Control: only-if-cached", &[]).status(), 504);
}

#[test]
fn an_upstream_that_is_down_silent_or_circular_gets_a_gateway_error() {
    let down = Gateway::cache(&format!("127.0.0.1:{}", free_port()), "");
    let silent = Gateway::cache(
        &wire::listen(|mut stream| _ = stream.read_to_end(&mut Vec::new())),
        "connect: {timeout: 300ms}",
    );
    let origin = Gateway::origin(&Backend::with(""), "");
    let unknown = Gateway::start(site_with(&config("cache", &origin.address, "token: not-theirs")), &[]);
    for (gateway, status, cause) in
        [(&down, 502, "refused"), (&silent, 504, "connect.timeout"), (&unknown, 502, "`token`")]
    {
        assert_eq!(gateway.ask("GET /a?key=hidden").status(), status);
        let said = gateway.said();
        assert!(said.contains(cause) && !said.contains("hidden") && !said.contains("not-theirs"), "{said}");
    }
    down.site.write("gateway.yaml", config("cache", &down.address, ""));
    down.reload("is reloaded");
    assert_eq!(down.ask("GET /a").status(), 508);
    for request in ["CONNECT foo.com:80", "OPTIONS *", "GET /a\nHost: second.example"] {
        assert_eq!(origin.ask(request).status(), 400, "{request}");
    }
}
