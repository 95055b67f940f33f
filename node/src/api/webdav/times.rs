//! The ways in which clients set a file's time. WebDAV has none of its own, so dav-server refuses or ignores them.

use std::time::UNIX_EPOCH;

use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{HeaderValue, StatusCode, header};
use matinee_proto::Failure;

use super::files::Files;

/// ownCloud's, which rclone sends with a `PUT`.
const HEADER: &str = "x-oc-mtime";

/// The properties for it: the standard one, ownCloud's, and that of Windows.
const MODIFIED: [&str; 3] = ["getlastmodified", "lastmodified", "Win32LastModifiedTime"];

#[derive(Default)]
pub struct Times {
    /// In nanoseconds since 1970.
    pub modified: Option<i64>,
    /// For a `PROPPATCH` that sets nothing but times, its properties as empty elements.
    properties: Option<String>,
}

impl Times {
    pub fn in_request(request: &Parts, xml: &[u8]) -> Self {
        let in_header = || read_time(request.headers.get(HEADER)?.to_str().ok()?);
        let in_body = || Self::in_patch(std::str::from_utf8(xml).ok()?);
        match request.method.as_str() {
            "PUT" => Self { modified: in_header(), properties: None },
            "PROPPATCH" => in_body().unwrap_or_default(),
            _ => Self::default(),
        }
    }

    fn in_patch(xml: &str) -> Option<Self> {
        let document = roxmltree::Document::parse(xml).ok()?;
        let lists = document.descendants().filter(|node| node.has_tag_name(("DAV:", "prop")));
        let (mut modified, mut properties) = (None, String::new());
        for property in lists.flat_map(|list| list.children()).filter(roxmltree::Node::is_element) {
            let (name, space) =
                (property.tag_name().name(), property.tag_name().namespace().unwrap_or_default());
            match name {
                _ if MODIFIED.contains(&name) => modified = Some(read_time(property.text()?)?),
                // Windows sends its others along, and takes a refusal for a failed copy.
                _ if name.starts_with("Win32") => {}
                _ => return None,
            }
            properties +=
                &format!("<{name} xmlns=\"{}\"/>", html_escape::encode_double_quoted_attribute(space));
        }
        Some(Self { modified, properties: Some(properties) })
    }

    /// dav-server has tested the request's conditions and locks, and `response` says whether they hold.
    pub async fn finish(
        self,
        files: &Files,
        name: &str,
        own_path: &str,
        response: &mut Response,
    ) -> Result<(), Failure> {
        let Some(modified) = self.modified.filter(|_| response.status().is_success()) else { return Ok(()) };
        let Some(properties) = self.properties else {
            response.headers_mut().insert(HEADER, HeaderValue::from_static("accepted"));
            return Ok(());
        };

        files.set_modified(name, modified).await?;
        let text = format!(
            "<?xml version=\"1.0\" encoding=\"utf-8\"?><D:multistatus xmlns:D=\"DAV:\"><D:response><D:href>{}</D:href>\
             <D:propstat><D:prop>{properties}</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response></D:multistatus>",
            html_escape::encode_text(own_path)
        );
        *response =
            (StatusCode::MULTI_STATUS, [(header::CONTENT_TYPE, "application/xml; charset=utf-8")], text)
                .into_response();
        Ok(())
    }
}

/// Seconds since 1970, or an HTTP date.
fn read_time(text: &str) -> Option<i64> {
    let date =
        || Some(httpdate::parse_http_date(text.trim()).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs_f64());
    let seconds = text.trim().parse().ok().or_else(date).filter(|seconds: &f64| seconds.is_finite())?;
    (seconds as i64).checked_mul(1_000_000_000)
}
