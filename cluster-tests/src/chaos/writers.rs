//! Putting, deleting and renaming, by gRPC, WebDAV and S3. Each name has one writer, so what it should hold is always known.

use std::sync::Arc;

use bytes::Bytes;
use matinee_client::{ErrorKind, Rename, Upload};
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64;

use super::clients::{Clients, Home, PAUSE};
use super::history::{Read, Route, Write};
use super::{BUCKET, RATE_BPS};
use crate::{TOKEN, http, noise};

const NAMES_PER_WRITER: usize = 3;

impl Clients {
    pub async fn write(self: Arc<Self>, writer: u64, mut random: Pcg64) {
        let mut names = (0..).map(|number| format!("{BUCKET}/{writer}-{number}"));
        let mut mine: Vec<(String, Option<Bytes>)> =
            names.by_ref().take(NAMES_PER_WRITER).map(|name| (name, None)).collect();
        while self.goes_on(PAUSE * random.random_range(2..20)).await {
            let ((name, held), home) = (
                &mut mine[random.random_range(0..NAMES_PER_WRITER)],
                self.homes.choose(&mut random).unwrap(),
            );
            if !home.client.status().await.is_ok_and(|status| status.leader.is_some()) {
                continue;
            }

            let route = *[Route::Grpc, Route::Grpc, Route::Grpc, Route::WebDav, Route::S3]
                .choose(&mut random)
                .unwrap();
            let mut changes = Vec::new();
            let is_acknowledged = if held.is_some() && random.random_bool(0.15) {
                let old = std::mem::replace(name, names.next().unwrap());
                changes.extend([(old.clone(), None), (name.clone(), held.clone())]);
                self.rename(home, route, &old, name).await
            } else {
                *held = random.random_bool(0.85).then(|| {
                    noise(&random.random::<u64>().to_string(), random.random_range(100_000..300_000))
                });
                changes.push((name.clone(), held.clone()));
                self.change(home, route, name, held.clone()).await
            };

            for (name, data) in &changes {
                let write = Write { content: data.as_deref().map(blake3::hash), is_acknowledged, route };
                self.history().writes.entry(name.clone()).or_default().push(write);
                // A write that is not acknowledged may yet take effect, so nothing later could be said of its name for certain.
                match is_acknowledged {
                    true => drop(
                        futures::future::join_all(
                            self.homes.iter().map(|home| self.read_back(home, name, data)),
                        )
                        .await,
                    ),
                    false => self.tidy(name, &mut random).await,
                }
            }
            self.history().renames += usize::from(is_acknowledged && changes.len() == 2);
            if !is_acknowledged {
                (*name, *held) = (names.next().unwrap(), None);
            }
        }
    }

    async fn rename(&self, home: &Home, route: Route, old: &str, new: &str) -> bool {
        match route {
            Route::WebDav => {
                self.by_webdav(home, "MOVE", old, &[("destination", &format!("/dav/{new}"))], &[]).await
            }
            _ => home.client.rename(Rename::new(old, new)).await.is_ok(),
        }
    }

    /// With no `data` it deletes.
    async fn change(&self, home: &Home, route: Route, name: &str, data: Option<Bytes>) -> bool {
        self.contents
            .lock()
            .unwrap()
            .extend(data.clone().map(|data| (blake3::hash(&data).to_string(), data)));
        match (route, data) {
            (Route::Grpc, None) => home
                .client
                .delete(name)
                .await
                .map_or_else(|error| *error.kind() == ErrorKind::NoSuchTitle, |()| true),
            (Route::Grpc, Some(data)) => home
                .client
                .put(Upload::new(name, data.len() as u64).rate_bps(RATE_BPS), &data[..])
                .await
                .is_ok(),
            (Route::WebDav, None) => self.by_webdav(home, "DELETE", name, &[], &[]).await,
            (Route::WebDav, Some(data)) => self.by_webdav(home, "PUT", name, &[], &data).await,
            (Route::S3, data) => {
                let file = format!("sent-{}", name.replace('/', "-"));
                self.shell.write(&file, data.as_deref().unwrap_or_default());
                let script = format!(
                    "curl -sf -m 60 --aws-sigv4 aws:amz:us-east-1:s3 -u $AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY \
                     -H x-amz-content-sha256:UNSIGNED-PAYLOAD {} {}/{name} && echo done; rm {file}",
                    if data.is_some() { format!("-T {file}") } else { "-X DELETE".into() },
                    home.s3_url
                );
                self.shell.script(&script).await.contains("done")
            }
        }
    }

    async fn by_webdav(
        &self,
        home: &Home,
        method: &str,
        name: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> bool {
        let token = format!("Bearer {TOKEN}");
        let headers = [headers, &[("authorization", &token)]].concat();
        http::try_send(method, &format!("{}/dav/{name}", home.url), &headers, body)
            .await
            .is_ok_and(|reply| matches!(reply.status, 200 | 201 | 204))
    }

    /// Most names that are given up are deleted, or they would fill the disks. The rest are judged at the end.
    async fn tidy(&self, name: &str, random: &mut Pcg64) {
        if random.random_bool(0.95) {
            let is_gone = async || {
                self.anywhere
                    .delete(name)
                    .await
                    .map_or_else(|error| *error.kind() == ErrorKind::NoSuchTitle, |()| true)
            };
            while !is_gone().await && self.goes_on(PAUSE).await {}
            let write = Write { content: None, is_acknowledged: false, route: Route::Grpc };
            self.history().writes.entry(name.into()).or_default().push(write);
        }
    }

    /// A node answers `HEAD` as it would a viewer, from its own replica if it has one. Sizes are as good as never the same.
    async fn read_back(&self, home: &Home, name: &str, data: &Option<Bytes>) {
        let (start, url) = (self.began.elapsed(), format!("{}/v/{name}", home.url));
        let seen = match tokio::time::timeout(20 * PAUSE, http::try_send("HEAD", &url, &[], &[])).await {
            Ok(Ok(reply)) if reply.status == 200 => reply.header("content-length").parse().ok(),
            Ok(Ok(reply)) if reply.status == 404 => None,
            _ => return,
        };
        let is_stale = seen != data.as_ref().map(Bytes::len);
        let read = Read {
            name: name.into(),
            node: home.name.clone(),
            during: start..self.began.elapsed(),
            is_stale,
        };
        self.history().reads.push(read);
    }
}
