//! Usage reports from an edge's log, against an endpoint that answers as it is told to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::site::*;

#[derive(Clone)]
struct Post {
    path: String,
    head: String,
    lines: Vec<Value>,
    status: u16,
    at: Instant,
}

type Posts = Arc<Mutex<Vec<Post>>>;

/// `answer` is given the earlier posts and this one's lines, and returns a status line's end and any headers.
fn endpoint(answer: impl Fn(&[Post], &[Value]) -> &'static str + Send + 'static) -> (String, Posts) {
    let (listener, posts) = (TcpListener::bind("127.0.0.1:0").unwrap(), Posts::default());
    let (url, seen) = (format!("http://{}", listener.local_addr().unwrap()), Arc::clone(&posts));
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut reader = BufReader::new(&stream);
            let head: Vec<String> =
                reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).unwrap_or(0);
            let lines: Vec<Value> =
                reader.take(length).lines().map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect();
            let (path, mut seen) = (head[0].split(' ').nth(1).unwrap().to_owned(), seen.lock().unwrap());
            let reply = answer(&seen, &lines);
            seen.push(Post {
                path,
                head: head.join("\n"),
                lines,
                status: reply[..3].parse().unwrap(),
                at: Instant::now(),
            });
            _ = write!(stream, "HTTP/1.1 {reply}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n");
        }
    });
    (url, posts)
}

fn edge(settings: &str) -> Site {
    Site::new(&format!(
        "node: edge1
inputs: [{{name: edge, paths: log, default-host: cdn.example,
  log-format: '$msec $request_method $request_uri $status $bytes_sent $upstream_cache_status $sent_http_response_id \"$sent_http_link\"'}}]
partners: [{{name: owner, hosts: '*', connect: {{allow-plaintext: true}}, usage-reports: {{{settings}}}}}]\n"
    ))
}

fn line(second: u64, path: &str, rest: &str) -> String {
    format!("{} GET {path} {rest}\n", 1_772_366_400 + second)
}

/// The lines of the posts that were accepted, a repeated key's only once.
fn counted(posts: &Posts) -> Vec<Value> {
    let mut keys = std::collections::HashSet::new();
    let mut posts = posts.lock().unwrap().clone();
    posts.retain(|post| {
        post.status == 202
            && keys.insert(post.head.lines().find(|line| line.starts_with("idempotency-key")).unwrap().to_owned())
    });
    posts.into_iter().flat_map(|post| post.lines).collect()
}

#[test]
fn hits_are_summed_by_resource_and_id_and_go_to_their_link_if_it_is_allowed() {
    let [(own, at_own), (listed, at_listed), (other, at_other)] = [(); 3].map(|()| endpoint(|_, _| "202 "));
    let site = edge(&format!("endpoint: '{own}/usual', origins: '{listed}', token: secret"));
    let link = |url: &str| format!("\"<{url}/linked>; rel=\\x22usage-log\\x22\"");
    let log = [
        line(0, "/a", "200 9 MISS r1 \"-\""),
        line(1, "/a", "200 9 HIT r1 \"-\""),
        line(7, "/a", "206 9 HIT r1 \"-\""),
        line(8, "/a", "200 9 HIT r2 \"-\""),
        line(9, "/a", "200 9 HIT - \"-\""),
        line(9, "/a", "404 9 HIT r1 \"-\""),
        line(9, "/a", "200 9 REVALIDATED r1 \"-\""),
        line(9, "/a", "200 9 TCP_REFRESH_HIT r1 \"-\""),
        line(9, "/a", "200 9 HIT r1 \"-\"").replace("GET", "HEAD"),
        line(10, "/b", &format!("200 9 HIT r3 {}", link(&listed))),
        line(11, "/c", &format!("200 9 HIT r4 {}", link(&other))),
    ];
    site.write("log", log.concat());
    site.once();
    let summed = |path: &str, id: &str, first: u8, last: u8, count: u64| {
        let time = |second| format!("2026-03-01T12:00:{second:02}Z");
        json!({"resource": format!("http://cdn.example{path}"), "response_id": id, "window_start": time(first), "window_end": time(last), "count": count})
    };
    assert_eq!(
        counted(&at_own),
        [summed("/a", "r1", 1, 7, 2), summed("/a", "r2", 8, 8, 1), summed("/c", "r4", 11, 11, 1)]
    );
    assert_eq!((counted(&at_listed), counted(&at_other)), (vec![summed("/b", "r3", 10, 10, 1)], Vec::new()));
    for (posts, path) in [(at_own, "/usual"), (at_listed, "/linked")] {
        let Post { path: found, head, .. } = posts.lock().unwrap()[0].clone();
        assert!(
            found == path
                && head.contains("authorization: Bearer secret")
                && head.contains("content-type: application/usage-report+jsonl")
        );
    }
}

#[test]
fn a_report_is_split_on_413_waits_on_429_is_retried_on_5xx_and_counts_once_across_a_crash() {
    let (url, posts) = endpoint(|earlier, lines| match earlier.len() {
        0 => "503 ",
        1 => "429 \r\nretry-after: 2",
        // By the restart, the limit has been lifted for all but one line.
        count if (count < 6 && lines.len() > 5) || lines.iter().any(|line| line["response_id"] == "r13") => "413 ",
        _ => "202 ",
    });
    let site = edge(&format!("endpoint: '{url}', token: secret, form: event"));
    site.write("log", (0..20).map(|id| line(id, "/a", &format!("200 9 HIT r{id:02} \"-\""))).collect::<String>());
    let crashed = site.command("run -c edge.yaml --once").env("CDNILOG_CRASH_AT", "report-posted:4").output().unwrap();
    assert_eq!(crashed.status.code(), None);
    site.once();
    let event = |id| json!({"resource": "http://cdn.example/a", "response_id": format!("r{id:02}"), "used_at": format!("2026-03-01T12:00:{id:02}Z")});
    assert_eq!(counted(&posts), (0..20).filter(|&id| id != 13).map(event).collect::<Vec<_>>());
    let posts = posts.lock().unwrap().clone();
    assert!(posts[2].at - posts[1].at >= Duration::from_secs(2));
    assert!(site.exits(0, "quarantine list -c edge.yaml").0.contains("1 record was too large"));
}

#[test]
fn a_refused_or_redirected_report_is_kept() {
    for (reply, expected) in
        [("401 ", "check the `token`"), ("400 ", "400 Bad Request"), ("302 \r\nlocation: /login", "redirects to")]
    {
        let (url, posts) = endpoint(move |earlier, _| if earlier.is_empty() { reply } else { "202 " });
        let site = edge(&format!("endpoint: '{url}', token: secret"));
        site.write("log", line(0, "/a", "200 9 HIT r1 \"-\""));
        assert!(site.exits(1, "run -c edge.yaml --once").1.contains(expected));
        posts.lock().unwrap().truncate(1);
        site.once();
        assert_eq!(counted(&posts).len(), 1);
    }
}

#[test]
fn usage_reports_need_credentials_and_the_origins_own_id() {
    let site = edge("endpoint: 'https://origin.example/usage-log'");
    assert!(site.exits(2, "check -c edge.yaml").1.contains("add a `token`"));
    let site = edge("endpoint: 'https://origin.example/usage-log', token: secret");
    site.write("log", line(0, "/a", "200 9 HIT - \"-\""));
    assert!(site.exits(0, "check -c edge.yaml").1.contains("none would be in a usage report"));
    site.append("edge.yaml", "transforms: [{record-fields: [sc(Response-Id)], transforms: [{type: MI.LoggingTransformTruncate, value: {length: 3}}]}]");
    assert!(site.exits(2, "check -c edge.yaml").1.contains("a transform changes `Response-Id`"));
}
