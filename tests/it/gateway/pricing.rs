//! Conditional access at an origin.

use std::collections::HashSet;

use serde_json::json;

use super::wire::{Backend, page};
use super::{AS_CRAWLER, Gateway, config, site_with};

const NEWS: &str = "{path: /news/, price: {floor: 0.02, currency: USD, unit: request}}";
const PAYS: &str = "Authorization: Bearer agt_XYZ\nIf-Price-LTE: 0.03; currency=USD; unit=request";

#[test]
fn the_conditional_access_drafts_exchanges_run_with_curl() {
    let backend = Backend::with("");
    let origin = Gateway::origin(
        &backend,
        "{path: /resource, price: {floor: 0.02, currency: USD, valid-for: 5200w, changes: [{effective: 2100-01-01, floor: 0.05}]}},
         {path: /later, price: {floor: 0.02, currency: usd, changes: [{effective: '2025-04-02T00:00:00Z', floor: '0.05'}]}}",
    );
    let curl = |path: &str, headers: &str| origin.curl(path, &format!("Host: example.com\n{headers}"), &[]);
    // `date -ud 2100-01-01 +%s` gives the time.
    assert_eq!(
        curl("/resource", AS_CRAWLER).show("pricing response-id"),
        r#"402 | floor=0.02, valid_until=@4102444800, next_floor=0.05, effective=@4102444800, currency="USD", unit="request" | -"#
    );
    assert_eq!(curl("/later", PAYS).show("pricing"), r#"402 | floor=0.05, currency="USD", unit="request""#);
    assert!(backend.seen().is_empty());

    let served = curl("/resource", PAYS);
    assert_eq!(
        served.show("pricing link cache-control"),
        r#"200 | applied=0.02, currency="USD", unit="request" | <http://example.com/usage-log>; rel="usage-log" | max-age=3600, private"#
    );
    assert!(served.field("response-id").starts_with("resp_") && served.body == "0123456789");
    assert_eq!(
        backend.seen()[0].show("authorization host via x-forwarded-for"),
        "GET | - | example.com | 1.1 cdnilog | 127.0.0.1"
    );
    assert_eq!(origin.report()["rows"][0]["charges"], json!({"USD": {"requests": 1, "amount": "0.02"}}));
}

#[test]
fn only_a_served_resource_is_charged_and_each_has_its_own_id() {
    let backend = Backend::new(|request| match request.target() {
        "/news/gone" => "404 Not Found\nPricing: applied=9\nResponse-Id: theirs\n\nno".to_owned(),
        _ => page(request, "Cache-Control: Public, S-Maxage=60\nCDN-Cache-Control: max-age=60"),
    });
    let origin =
        Gateway::origin(&backend, &format!("{NEWS}, {{path: /tiny/, price: {{floor: 0.000001, currency: EUR}}}}"));
    for (request, status) in [
        (format!("GET /news/gone\n{PAYS}"), 404),
        (format!("HEAD /news/a\n{PAYS}"), 200),
        (format!("GET /news/a\n{PAYS}\nIf-None-Match: \"abcde\""), 304),
        (format!("GET /news/a\n{AS_CRAWLER}\nIf-Price-LTE: 19.999;unit=cpm"), 402),
        (format!("GET /news/a\n{AS_CRAWLER}\nIf-Price-LTE: 5;currency=EUR"), 402),
        (format!("GET /news/a\n{AS_CRAWLER}\nIf-Price-LTE: $5"), 400),
        (format!("GET /news/a\n{PAYS}\nIf-Price-LTE: 0"), 400),
    ] {
        let quote = r#"floor=0.02, currency="USD", unit="request""#;
        assert_eq!(origin.ask(&request).show("pricing response-id"), format!("{status} | {quote} | -"), "{request}");
    }
    assert_eq!(origin.report()["rows"], json!([]));

    let mut ids = HashSet::new();
    for path in ["/news/a", "/tiny/a"].repeat(3) {
        let served = origin.ask(&format!("GET {path}\n{AS_CRAWLER}\nIf-Price-LTE: 20;unit=\"cpm\""));
        assert_eq!(served.show("cache-control cdn-cache-control"), "200 | max-age=3600, private | -");
        assert!(ids.insert(served.field("response-id")));
    }
    assert_eq!(
        origin.report()["total"]["charges"],
        json!({"EUR": {"requests": 3, "amount": "0.000003"}, "USD": {"requests": 3, "amount": "0.06"}})
    );
}

#[test]
fn strangers_get_401_outsiders_403_and_the_hasty_429() {
    let backend = Backend::with("");
    let more = "clients: [{name: crawler, token: agt_XYZ, rate: {requests: 2, per: 1h}}, {name: other, token: agt_2}],
        rules: [{path: /news/, clients: crawler, price: {floor: 0.02, currency: USD}}]";
    let origin = Gateway::start(site_with(&config("origin", &backend.address, more)), &[]);
    let ask = |headers: &str| origin.ask(&format!("GET /news/a\nIf-Price-LTE: 1\n{headers}"));
    // A proxy's token vouches for its counts, and pays for nobody.
    for stranger in
        ["", "Authorization: Bearer agt_XY", "Authorization: Basic agt_XYZ", "Proxy-Authorization: Bearer agt_2"]
    {
        assert_eq!(ask(stranger).show("www-authenticate"), "401 | Bearer realm=\"cdnilog\"");
    }
    assert_eq!(ask("Authorization: bearer  agt_2").status(), 403);
    let answers = [(); 3].map(|()| ask(AS_CRAWLER));
    assert_eq!(answers.each_ref().map(|answer| answer.status()), [200, 200, 429]);
    assert!((1700..=1800).contains(&answers[2].field("retry-after").parse::<u32>().unwrap()));

    assert_eq!(origin.ask("GET /open\nAuthorization: Basic dXNlcg==").status(), 200);
    assert_eq!(backend.seen().pop().unwrap().field("authorization"), "Basic dXNlcg==");
}

#[test]
fn no_other_spelling_of_a_priced_path_is_free() {
    let backend = Backend::with("");
    let origin = Gateway::origin(
        &backend,
        &format!("{NEWS}, {{path: /news/free/}}, {{path: /news/dear/, price: {{floor: 5, currency: USD}}}}"),
    );
    for (status, paths) in [
        (
            402,
            "/news/a /%6eews/a //news/a /NEWS/a /x/../news/a /x/%2e%2E/news/a /./news//a /news%2Fa /news%5ca /news;v=1/a",
        ),
        (
            402,
            "/%256eews/a /news /news/free/../a /news/FREE/a /news/free%2Fa http://foo.com/news/a /news/a?/../../x /news/dear",
        ),
        (400, "/x/..%2Fnews/a /x/..;/news/a /news/free/..%5Ca /x/%252e%252e/news/a /news%00/a /news/DEAR/a"),
    ] {
        for path in paths.split(' ') {
            assert_eq!(origin.ask(&format!("GET {path}\n{AS_CRAWLER}")).status(), status, "{path}");
        }
    }
    assert!(backend.seen().is_empty());
    for path in ["/news/free/a", "/newsletter", "/news/a/../../%62?q=%2e/../"] {
        assert_eq!(origin.ask(&format!("GET {path}\nX-Original-URL: /news/a")).status(), 200);
    }
    let asked: Vec<String> =
        backend.seen().iter().map(|seen| seen.target().to_owned() + &seen.field("x-original-url")).collect();
    assert_eq!(asked, ["/news/free/a-", "/newsletter-", "/b?q=%2e/../-"]);
}

#[test]
fn a_cache_keeps_no_priced_response_for_another_client() {
    let origin = Gateway::origin(&Backend::with("Cache-Control: public"), NEWS);
    let cache = Gateway::cache(&origin.address, "");
    let statuses =
        [PAYS, "If-Price-LTE: 1", PAYS].map(|headers| cache.ask(&format!("GET /news/a\n{headers}")).status());
    assert_eq!(statuses, [200, 401, 200]);
    assert_eq!(
        super::columns(&origin.report()["rows"], "client charges"),
        [r#"crawler {"USD":{"requests":2,"amount":"0.04"}}"#]
    );
}

#[test]
fn a_certificate_stands_for_a_token_and_a_caches_pays_for_nobody() {
    let backend = Backend::with("");
    let more = format!(
        "tls: {{cert: edge.pem, key: edge.key, client-ca: ca.pem}}, rules: [{NEWS}, {{path: /ads/, meter: {{}}}}],
         clients: [{{name: crawler, token: agt_XYZ}}, {{name: certified, certificate-names: Bot.example}}]"
    );
    let site = site_with(&config("origin", &backend.address, &more).replace("allow-plaintext: true,", ""));
    site.exits(0, "init certs --collector stranger.example");
    site.rename("collector.pem", "stranger.pem");
    site.rename("collector.key", "stranger.key");
    site.exits(0, "init certs --collector bot.example");
    let origin = Gateway::start(site, &[]);
    let status = |name: &str, headers: &str| {
        let (cert, key) = (format!("{name}.pem"), format!("{name}.key"));
        let arguments = ["--cacert", "ca.pem", "--cert", &cert, "--key", &key];
        let (url, headers) = (format!("https://{}/news/a", origin.address), format!("If-Price-LTE: 1\n{headers}"));
        origin.try_curl(&url, &headers, &arguments[..if name.is_empty() { 2 } else { 6 }]).map(|answer| answer.status())
    };
    let cases =
        [("collector", ""), ("", AS_CRAWLER), ("stranger", ""), ("", ""), ("collector", "Authorization: Bearer no")];
    assert_eq!(cases.map(|(name, headers)| status(name, headers).unwrap()), [200, 200, 403, 401, 401]);

    let as_stranger = ["--cacert", "ca.pem", "--cert", "stranger.pem", "--key", "stranger.key", "-d", "{}"];
    assert_eq!(
        origin.try_curl(&format!("https://{}/usage-log", origin.address), "", &as_stranger).unwrap().status(),
        403
    );

    let folder = origin.site.path("").display().to_string();
    let connect =
        format!("connect: {{tls: {{ca: {folder}ca.pem, cert: {folder}collector.pem, key: {folder}collector.key}}}}");
    let mut cache =
        Gateway::start(site_with(&config("cache", &origin.address, &connect).replace("http:", "https:")), &[]);
    assert_eq!(
        ["/news/a", "/ads/a", "/ads/a"].map(|path| cache.ask(&format!("GET {path}\nIf-Price-LTE: 1")).status()),
        [402, 200, 200]
    );
    cache.stop();
    let charged = r#"{"USD":{"requests":1,"amount":"0.02"}}"#;
    assert_eq!(
        super::columns(&origin.report()["rows"], "client charges served uses"),
        [format!("certified {charged} 1 1"), format!("crawler {charged} 0 0")]
    );

    // A reload takes up new certificates, after which the old client's is refused in the handshake.
    for name in ["ca", "edge"] {
        origin.site.remove(format!("{name}.pem"));
        origin.site.remove(format!("{name}.key"));
    }
    origin.site.exits(0, "init certs");
    origin.reload("is reloaded");
    assert_eq!([status("", AS_CRAWLER), status("collector", "")], [Some(200), None]);
}
