//! Every call and route, with no token, a wrong one and a read-only one; and TLS for clients.

use std::collections::BTreeSet;

use cluster_tests::{Cluster, Plan, TOKEN, http, repository, until};
use matinee_client::Client;
use tonic::Code;
use tonic::client::Grpc;
use tonic::transport::Endpoint;
use tonic_prost::ProstCodec;

use crate::MBIT;

const READER: &str = "a-token-that-only-reads";
/// Whatever is in neither list must need the token that writes, so a new call is safe or fails here.
const OPEN: [&str; 15] = [
    "GET /v",
    "OPTIONS /v/",
    "GET /watch",
    "GET /watch/",
    "GET /watch/files/main.js",
    "GET /watch/hello",
    // These need a ticket.
    "GET /watch/admit",
    "GET /watch/playlist/film/film",
    "GET /s/film/film",
    "GET /",
    "GET /dashboard/files/main.js",
    "GET /healthz",
    "GET /readyz",
    "OPTIONS /v/film",
    "OPTIONS /s/film/film",
];
const READING: [&str; 25] = [
    "GET /v/",
    "GET /watch/folder",
    "GET /watch/search",
    "GET /watch/film",
    "GET /watch/subtitles",
    "GET /dav/film",
    "HEAD /dav/film",
    "OPTIONS /dav/film",
    "PROPFIND /dav/film",
    "Get",
    "Play",
    "List",
    "Info",
    "Files",
    "Ticket",
    "Status",
    "Events",
    "Pins",
    "GET /dashboard/pins",
    "GET /v/film",
    "GET /metrics",
    "GET /dashboard/overview",
    "GET /dashboard/events",
    "GET /dashboard/titles",
    "GET /dashboard/ticket",
];

fn sources(folder: &str, extension: &str) -> Vec<String> {
    let files = walkdir::WalkDir::new(repository().join(folder)).into_iter().flatten();
    files
        .filter(|file| file.path().extension().is_some_and(|own| own == extension))
        .map(|file| std::fs::read_to_string(file.path()).unwrap())
        .collect()
}

/// As `/package.Service/Call`, from the protos in `folder`.
fn calls(folder: &str) -> Vec<String> {
    let mut found = Vec::new();
    for proto in sources(folder, "proto") {
        let (mut package, mut service) = ("", "");
        for line in proto.lines() {
            match line.split([' ', '(', ';']).filter(|word| !word.is_empty()).collect::<Vec<_>>()[..] {
                ["package", name] => package = name,
                ["service", name, ..] => service = name,
                ["rpc", name, ..] => found.push(format!("/{package}.{service}/{name}")),
                _ => {}
            }
        }
    }
    found
}

/// As `METHOD /path`, from the routers' source, with `film` for each part that varies.
fn routes() -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for route in sources("node/src", "rs").iter().flat_map(|source| source.split(".route(").skip(1)) {
        // WebDAV has one route for all of its methods.
        if route.starts_with("path, any(") {
            let methods =
                "GET HEAD OPTIONS PROPFIND PUT DELETE MKCOL COPY MOVE LOCK UNLOCK PROPPATCH POST PATCH";
            found.extend(methods.split(' ').map(|method| format!("{method} /dav/film")));
            continue;
        }
        let (path, handlers) = route.trim_start().trim_start_matches('"').split_once('"').unwrap();
        let handlers = handlers.split([';', '\n']).next().unwrap();
        let parts = path.split('/').map(|part| {
            if part == "{name}" {
                "main.js"
            } else if part.starts_with('{') {
                "film"
            } else {
                part
            }
        });
        let path = parts.collect::<Vec<_>>().join("/");
        let methods: Vec<_> = ["get", "put", "post", "delete", "options", "patch"]
            .into_iter()
            .filter(|method| handlers.contains(&format!("{method}(")))
            .collect();
        assert!(!methods.is_empty(), "{path}");
        found.extend(methods.iter().map(|method| format!("{} {path}", method.to_uppercase())));
    }
    found
}

/// How `call` answers an empty message.
async fn grpc_code(url: &str, call: &str, token: &str) -> Code {
    let mut grpc = Grpc::new(Endpoint::new(url.to_owned()).unwrap().connect().await.unwrap());
    let mut request = tonic::Request::new(());
    if !token.is_empty() {
        request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    }
    grpc.ready().await.unwrap();
    let answer = grpc.server_streaming(request, call.parse().unwrap(), ProstCodec::<(), ()>::default()).await;
    answer.map_or_else(|status| status.code(), |_| Code::Ok)
}

/// Whether anything at `url` answers a client that has no certificate.
async fn is_answered(cluster: &Cluster, url: &str) -> bool {
    let curl = "curl -sk --http2-prior-knowledge -X POST -H content-type:application/grpc";
    cluster.shell.run_program(&curl.split(' ').chain([url]).collect::<Vec<_>>()).await.status == Some(0)
}

async fn with_tokens(flags: &str) -> Cluster {
    let shell = cluster_tests::Shell::default();
    shell.write("tokens", format!("{TOKEN}\n# For Prometheus\nread-only {READER}\n"));
    let cluster = Plan::new(1, &format!("--token-file tokens {flags}"), "").launch(shell).await;
    cluster.ready().await;
    cluster.put("film", 1000, MBIT, "n1").await;
    cluster
}

#[tokio::test]
async fn every_call_and_route_needs_the_token_that_it_should() {
    let (calls, routes) = (calls("proto/matinee/v1"), routes());
    assert!(calls.len() >= 17 && routes.len() >= 17, "{calls:?} {routes:?}");
    for flags in ["", "--private"] {
        let cluster = with_tokens(flags).await;
        for token in ["", "not-this-clusters-token", READER] {
            let is_allowed = |name: &str| {
                OPEN.contains(&name)
                    || (name == "GET /dashboard/token" && token == READER)
                    || (READING.contains(&name) && (flags.is_empty() || token == READER))
            };
            for call in &calls {
                let status = grpc_code(&cluster.url("n1"), call, token).await;
                assert_eq!(
                    status != Code::Unauthenticated,
                    is_allowed(call.rsplit('/').next().unwrap()),
                    "{call} {flags} with {token:?}: {status}"
                );
            }

            let bearer = format!("Bearer {token}");
            for route in &routes {
                let (method, path) = route.split_once(' ').unwrap();
                let headers = [("authorization", bearer.as_str())];
                let url = format!("{}{path}?name=film", cluster.url("n1"));
                let status =
                    http::send_once(method, &url, &headers[..usize::from(!token.is_empty())]).await.status;
                // The demo's buttons are in no other cluster.
                let is_refused = status == 401 || (status == 404 && path.contains("/demo/"));
                assert_eq!(!is_refused, is_allowed(route), "{route} {flags} with {token:?}: {status}");
            }
        }
        assert_eq!(cluster.client().list("").await.unwrap().len(), 1);
    }
}

#[tokio::test]
async fn no_peer_call_is_reached_without_the_secret_and_no_secret_is_logged() {
    let cluster = with_tokens("--log debug").await;
    for call in calls("proto/matinee/internal") {
        assert_eq!(grpc_code(&cluster.url("n1"), &call, TOKEN).await, Code::Unimplemented);
        assert!(is_answered(&cluster, &format!("{}{call}", cluster.url("n1"))).await);
        let member = cluster.address(if call.contains(".Peer/") { "n1" } else { "c1" });
        for scheme in ["http", "https"] {
            assert!(!is_answered(&cluster, &format!("{scheme}://{member}{call}")).await, "{call}");
        }
    }
    let shown =
        [cluster.shell.log("n1"), cluster.shell.log("c1"), cluster.shell.run("events --json").await.text()]
            .concat();
    assert!(!shown.contains("for-the-tests") && !shown.contains(READER));
}

#[tokio::test]
async fn a_signature_opens_its_own_title_and_nothing_once_it_is_altered() {
    let cluster = with_tokens("--private").await;
    cluster.put("other", 1000, MBIT, "n1").await;
    let signed = cluster.client().url("film", None).await.unwrap();
    let at = signed.find("/s/").unwrap() + 20;
    let altered =
        format!("{}{}{}", &signed[..at], if &signed[at..=at] == "A" { "B" } else { "A" }, &signed[at + 1..]);

    assert_eq!(http::get(&signed, &[]).await.status, 200);
    for url in [altered, format!("{}other", signed.strip_suffix("film").unwrap())] {
        assert_eq!(http::get(&url, &[]).await.status, 403, "{url}");
    }
}

#[tokio::test]
async fn a_token_is_rotated_with_no_restart() {
    let (cluster, new) = (with_tokens("--private").await, "the-token-that-comes-next");
    let works = async |token: &str| {
        Client::new([cluster.url("n1")]).unwrap().with_token(token).unwrap().backup().await.is_ok()
    };

    cluster.shell.write("tokens", "short");
    until("a bad file is passed over", async || {
        cluster.shell.log("n1").contains("stay as they were").then_some(())
    })
    .await;
    cluster.shell.write("tokens", format!("{TOKEN}\n{new}\n"));
    until("the new one works", async || (works(TOKEN).await && works(new).await).then_some(())).await;
    cluster.shell.write("tokens", new);
    until("the old one does not", async || (!works(TOKEN).await).then_some(())).await;
    assert!(works(new).await);
}

#[tokio::test]
async fn an_uploaded_page_or_image_is_served_in_a_sandbox() {
    let cluster = with_tokens("").await;
    for (name, content_type) in [("page.html", "text/html"), ("image.svg", "image/svg+xml")] {
        cluster.put(name, 100, MBIT, "n1").await;
        let reply = http::get(&format!("{}/v/{name}", cluster.url("n1")), &[]).await;
        let headers = ["content-type", "content-security-policy", "x-content-type-options"]
            .map(|name| reply.header(name));
        assert_eq!(headers, [content_type, "sandbox", "nosniff"]);
    }
}

#[tokio::test]
async fn https_and_grpc_over_tls_are_served_and_a_renewed_certificate_is_taken_up() {
    let mut cluster = with_tokens("").await;
    let url = cluster.url("n1").replace("http:", "https:");
    let host = url[8..].split(':').next().unwrap();
    cluster.shell.certify(host).await;
    cluster.relaunch("n1", "--tls-cert cert.pem --tls-key key.pem");
    cluster
        .shell
        .variables
        .extend([("SSL_CERT_FILE".into(), "cert.pem".into()), ("MATINEE_SERVER".into(), url.clone())]);

    for _ in 0..2 {
        let played = until("it plays", async || {
            Some(cluster.shell.run("play film").await).filter(|run| run.status == Some(0))
        })
        .await;
        let signed = cluster.shell.run("url film").await.text();
        for version in ["--http1.1", "--http2"] {
            assert_eq!(
                cluster
                    .shell
                    .run_program(&["curl", "-sf", version, "--cacert", "cert.pem", signed.trim()])
                    .await
                    .ok()
                    .stdout,
                played.stdout
            );
        }
        cluster.shell.certify(host).await;
    }
    cluster.shell.run(&format!("ls --server {}", cluster.url("n1"))).await.fails(2, "use https://");
    assert_eq!(http::get(&format!("{}/v/film", cluster.url("n1")), &[]).await.status, 400);
    assert_eq!(http::get(&format!("{}/readyz", cluster.url("n1")), &[]).await.status, 200);
}
