//! The feed, as an HTTP client sees it.

use std::io::Read;

use reqwest::header::HeaderMap;

use crate::site::*;

struct Edge {
    site: Site,
    port: u16,
    _daemon: Daemon,
}

/// Partners `one` and `two` share a CA, and `three` has its own.
fn edge(feed: &str) -> Edge {
    let port = free_port();
    let site = Site::new(&format!(
        "node: edge1
inputs: [{{name: edge, paths: ['logs/*']}}]
partners:
  - {{name: one, hosts: '*', feed: {{clients: [one.example], archive-size: 2, container-metadata: {{maximum-size: 3K, interval: 9999d}}, {feed}}}}}
  - {{name: two, hosts: '*', feed: {{clients: [two.example]}}}}
  - {{name: three, hosts: '*', feed: {{clients: [one.example], client-ca: other/ca.pem}}}}
serve:
  listen: 127.0.0.1:{port}
  base-url: ['https://127.0.0.1:{port}', 'https://localhost:{port}']
  tls: {{cert: edge.pem, key: edge.key, client-ca: ca.pem}}"
    ));
    site.exits(0, "init certs --collector one.example");
    site.exits(0, "init certs --dir other --collector one.example");
    ["ca.pem", "ca.key"].iter().for_each(|name| site.write(&format!("two/{name}"), site.read(name)));
    site.exits(0, "init certs --dir two --collector two.example");
    site.write("logs/access.log", lines(0..150));
    site.once();
    Edge { _daemon: site.start("edge.yaml"), site, port }
}

impl Edge {
    /// `who` is the folder of a client's certificate. A failed handshake gives the status 0.
    fn get_as(&self, who: Option<&str>, url: &str, headers: &[(&str, &str)]) -> (u16, HeaderMap, Vec<u8>) {
        let mut builder = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only(reqwest::Certificate::from_pem(self.site.read("ca.pem").as_bytes()));
        if let Some(folder) = who {
            let pem =
                self.site.read(format!("{folder}/collector.pem")) + &self.site.read(format!("{folder}/collector.key"));
            builder = builder.identity(reqwest::Identity::from_pem(pem.as_bytes()).unwrap());
        }
        let url = if url.starts_with('/') { format!("https://127.0.0.1:{}{url}", self.port) } else { url.to_owned() };
        let request = headers
            .iter()
            .fold(builder.build().unwrap().get(url), |request, &(name, value)| request.header(name, value));
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let Ok(response) = request.send().await else { return Default::default() };
            (response.status().as_u16(), response.headers().clone(), response.bytes().await.unwrap().to_vec())
        })
    }

    fn get(&self, url: &str, headers: &[(&str, &str)]) -> (u16, HeaderMap, Vec<u8>) {
        self.get_as(Some("."), url, headers)
    }

    fn page(&self, url: &str) -> atom_syndication::Feed {
        atom_syndication::Feed::read_from(&self.get(url, &[]).2[..]).unwrap()
    }

    fn newest_file(&self) -> String {
        self.page("/feeds/one").entries[0].content.clone().unwrap().src.unwrap()
    }
}

#[test]
fn only_a_partners_own_certificate_opens_its_feed_and_files() {
    let edge = edge("");
    let file = edge.newest_file();
    for url in ["/feeds/one", "/feeds/one/archive/1", "/feeds/one/capabilities", &file] {
        let statuses = [Some("."), None, Some("two"), Some("other")].map(|who| edge.get_as(who, url, &[]).0);
        assert_eq!(statuses, [200, 0, 403, 403], "{url}");
    }
    assert_eq!([Some("other"), Some(".")].map(|who| edge.get_as(who, "/feeds/three", &[]).0), [200, 403]);
    assert_eq!(edge.get_as(Some("two"), &file.replace("/one/", "/two/"), &[]).0, 404);
}

#[test]
fn archives_lead_back_to_every_file_and_never_change() {
    let edge = edge("");
    let before = edge.get("/feeds/one/archive/2", &[]);
    let xml = String::from_utf8_lossy(&before.2);
    assert!(
        xml.find("<fh:archive/>").unwrap() < xml.find("<entry>").unwrap()
            && before.1["cache-control"].to_str().unwrap().contains("immutable")
    );
    let mut next = Some("/feeds/one".to_owned());
    while let Some(page) = next.map(|url| edge.page(&url)) {
        for entry in &page.entries {
            let content = entry.content.as_ref().unwrap();
            let file = edge.get(content.src.as_ref().unwrap(), &[]).2;
            assert_eq!(content.content_type.as_deref(), Some("application/cdni; ptype=logging-file"));
            assert!(
                file.len() <= 3000 && String::from_utf8_lossy(&file).contains(&format!("#UUID:\t{}\r\n", entry.id))
            );
            edge.site.write(&format!("pulled/{}", entry.id), file);
        }
        assert!(page.links.iter().any(|link| link.rel == "current"));
        next = page.links.iter().find(|link| link.rel == "prev-archive").map(|link| link.href.clone());
    }
    assert_eq!(edge.site.ids("pulled"), all(0..150));
    let newest = edge.newest_file();
    edge.site.append("logs/access.log", lines(150..300));
    wait_until(|| edge.newest_file() != newest);
    assert_eq!(edge.get("/feeds/one/archive/2", &[]).2, before.2);
}

#[test]
fn files_come_in_both_codings_whole_or_in_part() {
    for compression in ["gzip", "none"] {
        let edge = edge(&format!("compression: {compression}"));
        let url = edge.newest_file();
        let ((_, headers, plain), (_, coded, packed)) =
            (edge.get(&url, &[]), edge.get(&url, &[("accept-encoding", "br, gzip;q=0.5")]));
        let mut unpacked = Vec::new();
        flate2::read::GzDecoder::new(&packed[..]).read_to_end(&mut unpacked).unwrap();
        assert!(
            plain.starts_with(b"#version:\tcdni/1.0\r\n")
                && unpacked == plain
                && coded["content-encoding"] == "gzip"
                && coded["etag"] != headers["etag"]
        );
        assert_eq!(edge.get(&url, &[("accept-encoding", "gzip;q=0")]).2, plain);
        assert_eq!(edge.get(&url, &[("if-none-match", headers["etag"].to_str().unwrap())]).0, 304);
        for (range, status, expected) in [
            ("bytes=5-9", 206, &plain[5..10]),
            ("bytes=-7", 206, &plain[plain.len() - 7..]),
            ("bytes=99999-", 416, &[]),
        ] {
            let (found, _, body) = edge.get(&url, &[("range", range)]);
            assert_eq!((found, &body[..]), (status, expected), "{range}");
        }
    }
}

#[test]
fn each_base_url_has_the_same_feed_with_its_own_links() {
    let edge = edge("");
    let other = format!("https://localhost:{}", edge.port);
    let (first, second) = (edge.page("/feeds/one"), edge.page(&format!("{other}/feeds/one")));
    assert!(
        first.id == second.id
            && first.entries[0].id == second.entries[0].id
            && second.links.iter().all(|link| link.href.starts_with(&other))
    );
    let tls = "connect: {tls: {ca: ca.pem, cert: collector.pem, key: collector.key}}";
    edge.site.write(
        "collector.yaml",
        format!(
            "state-dir: collected\nsources: [{{name: dcdn, capabilities: '{other}/feeds/one/capabilities', {tls}}}]"
        ),
    );
    edge.site.exits(0, "run -c collector.yaml --once");
    assert_eq!(edge.site.totals(), (150, (0..150).sum()));
}

#[test]
fn what_has_expired_is_gone() {
    let edge = edge("");
    let file = edge.newest_file();
    edge.site.write("edge.yaml", edge.site.read("edge.yaml").replace("archive-size: 2", "retention: 1s"));
    edge._daemon.reload("reloaded");
    wait_until(|| edge.get(&file, &[]).0 == 410);
    assert_eq!((edge.get("/feeds/one/archive/1", &[]).0, edge.page("/feeds/one").entries.len()), (410, 0));
}

#[test]
fn a_file_that_has_changed_in_the_spool_is_not_served() {
    let edge = edge("compression: none");
    let file = edge.site.read("state/spool/1/1.file");
    let id = &file.split_once("urn:uuid:").unwrap().1[..36];
    let url = format!("https://127.0.0.1:{}/feeds/one/files/{id}", edge.port);
    edge.site.write("state/spool/1/1.file", file.replace("GET", "PUT"));
    assert_eq!(edge.get_as(Some("."), &url, &[]).0, 500);
    edge.site.write("state/spool/1/1.file", &file);
    assert_eq!(edge.get_as(Some("."), &url, &[]).0, 200);
}

#[test]
fn an_edge_that_starts_afresh_gives_its_archives_new_links() {
    let newest_archive = |edge: Edge| {
        let link = edge.page("/feeds/one").links.into_iter().find(|link| link.rel == "prev-archive").unwrap().href;
        link.split_once("/feeds/").unwrap().1.to_owned()
    };
    assert_ne!(newest_archive(edge("")), newest_archive(edge("")));
}
