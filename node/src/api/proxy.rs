//! How a client sees this node: directly, or through a proxy whose forwarded headers are believed.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use http::request::Parts;
use http::{HeaderMap, Request, header};
use ipnet::IpNet;

/// A range of addresses, or one.
#[derive(Clone, Copy, Debug)]
pub struct Network(IpNet);

#[derive(Debug, thiserror::Error)]
#[error("write an address or a range of them, such as 10.0.0.5 or 10.0.0.0/8")]
pub struct BadNetwork;

/// Each request has one among its extensions.
#[derive(Clone, Default)]
pub struct Front {
    /// The path under which the node is, with no slash at its end.
    pub prefix: String,
    /// It has come by a trusted proxy.
    pub is_proxied: bool,
    is_secure: bool,
    host: Option<String>,
}

impl FromStr for Network {
    type Err = BadNetwork;

    fn from_str(text: &str) -> Result<Self, BadNetwork> {
        let text = text.trim();
        text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map(Self).map_err(|_| BadNetwork)
    }
}

/// Gives a request that has come `from` there its client's address and its [`Front`].
pub fn note_client<Body>(
    request: &mut Request<Body>,
    mut from: SocketAddr,
    is_secure: bool,
    trusted: &[Network],
) {
    let is_trusted =
        |address: IpAddr| trusted.iter().any(|network| network.0.contains(&address.to_canonical()));
    let (mut front, headers) = (Front { is_secure, ..Front::default() }, request.headers());

    if is_trusted(from.ip()) {
        // Each proxy adds to the end. What is before the first stranger is that stranger's own word.
        for hop in listed(headers, "x-forwarded-for").rev() {
            let Ok(address) = hop.parse().or_else(|_| hop.parse().map(|address: SocketAddr| address.ip()))
            else {
                break;
            };
            from.set_ip(address);
            if !is_trusted(address) {
                break;
            }
        }
        let last = |name| listed(headers, name).next_back();
        front.is_proxied =
            ["x-forwarded-for", "x-forwarded-prefix"].into_iter().any(|name| last(name).is_some());
        front.is_secure =
            last("x-forwarded-proto").map_or(is_secure, |scheme| scheme.eq_ignore_ascii_case("https"));
        front.prefix = last("x-forwarded-prefix").and_then(as_prefix).unwrap_or_default().into();
        front.host = last("x-forwarded-host").map(String::from);
    }
    request.extensions_mut().insert(from);
    request.extensions_mut().insert(front);
}

fn listed<'a>(headers: &'a HeaderMap, name: &'static str) -> impl DoubleEndedIterator<Item = &'a str> {
    headers
        .get_all(name)
        .iter()
        .flat_map(|value| value.to_str().unwrap_or_default().split(','))
        .map(str::trim)
}

/// It goes into addresses as it is, so it must be a plain path, which cannot lead to another host.
fn as_prefix(text: &str) -> Option<&str> {
    let is_plain = |part: &str| {
        !matches!(part, "" | "." | "..")
            && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~%".contains(&byte))
    };
    let prefix = text.trim_end_matches('/');
    prefix.strip_prefix('/')?.split('/').all(is_plain).then_some(prefix)
}

impl Front {
    pub fn of(request: &Parts) -> &Self {
        static DIRECT: Front =
            Front { prefix: String::new(), is_proxied: false, is_secure: false, host: None };
        request.extensions.get().unwrap_or(&DIRECT)
    }

    /// The address of the node's `/`, less that slash. It is only the prefix if the request names no sound host.
    pub fn base_of(request: &Parts) -> String {
        let front = Self::of(request);
        let own = request.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let host =
            front.host.as_deref().or(own).or(request.uri.authority().map(http::uri::Authority::as_str));
        let is_sound =
            |host: &&str| host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte));

        let scheme = if front.is_secure { "https" } else { "http" };
        host.filter(is_sound)
            .map_or_else(|| front.prefix.clone(), |host| format!("{scheme}://{host}{}", front.prefix))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The client's address and the base, for a request from `from`.
    fn seen(from: &str, headers: &[(&str, &str)]) -> (String, String) {
        let request =
            headers.iter().fold(Request::get("/").header("host", "a"), |request, &(name, value)| {
                request.header(name, value)
            });
        let mut request = request.body(()).unwrap();
        let trusted = ["10.0.0.0/8", "::1"].map(|text| text.parse().unwrap());
        note_client(&mut request, SocketAddr::new(from.parse().unwrap(), 1), false, &trusted);

        let (request, ()) = request.into_parts();
        (request.extensions.get::<SocketAddr>().unwrap().ip().to_string(), Front::base_of(&request))
    }

    #[test]
    fn forwarded_headers_count_only_as_far_as_trusted_proxies_have_written_them() {
        let headers = [
            ("x-forwarded-for", "1.1.1.1, 2.2.2.2:80"),
            ("x-forwarded-for", "10.0.0.9"),
            ("x-forwarded-proto", "https"),
            ("x-forwarded-prefix", "/video/"),
        ];
        for proxy in ["10.1.2.3", "::ffff:10.1.2.3", "::1"] {
            assert_eq!(seen(proxy, &headers), ("2.2.2.2".into(), "https://a/video".into()));
        }
        assert_eq!(seen("9.9.9.9", &headers), ("9.9.9.9".into(), "http://a".into()));
    }

    #[test]
    fn a_prefix_that_could_lead_elsewhere_is_ignored() {
        for prefix in ["//b", "/\\b", "http://b", "/a/../b", "/a\"b", "video"] {
            assert_eq!(seen("::1", &[("x-forwarded-prefix", prefix)]).1, "http://a");
        }
    }
}
