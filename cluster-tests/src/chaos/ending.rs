//! Taking stock of a cluster that has been healed, through every node.

use matinee_client::{DiskState, NodeState};

use super::history::{Ending, Stock};
use super::{EDGE, NODES};
use crate::{Cluster, http, read_all};

/// `names` are all that have ever been written.
pub async fn of(cluster: &Cluster, names: impl Iterator<Item = &String>) -> Option<Ending> {
    let client = cluster.client();
    let (status, titles) = (client.status().await.ok()?, client.list("").await.ok()?);
    let mut ending = Ending { reserved_bps: status.link.reserved_bps, ..Ending::default() };

    for node in status.nodes.iter().filter(|node| node.state == NodeState::Up) {
        // S3's marker of the bucket is not listed.
        let held =
            titles.iter().filter(|title| title.replicas.iter().any(|replica| replica.node == node.name));
        ending.reserved_bps += node.bandwidth.reserved_bps;
        let (files, disks) = (cluster.files(&node.name), cluster.disks(&node.name));
        let is_stray = |name: &&String| files.iter().filter(|other| other == name).count() != disks.len();
        let paths =
            |name: &String| disks.iter().map(|disk| disk.join("replicas").join(name)).collect::<Vec<_>>();
        ending.nodes.push(Stock {
            strays: files.iter().filter(is_stray).flat_map(paths).filter(|path| path.exists()).collect(),
            used_bytes: node.used_bytes,
            listed_bytes: held.map(|title| title.size_bytes).sum(),
            files: files.len(),
            listed_files: node.replicas as usize * 2 * node.disks.len(),
            ailing: node.disks.iter().filter(|disk| disk.state != DiskState::Ok).count()
                + (node.upkeep.degraded + node.upkeep.stranded) as usize
                + node.upkeep.damaged.len(),
        });
    }
    for title in &titles {
        let read = async |node| {
            read_all(cluster.client_at(node).get(&title.name).await)
                .await
                .ok()
                .map(|bytes| blake3::hash(&bytes))
        };
        let contents = futures::future::join_all(NODES.map(read)).await;
        let content = contents[0].filter(|_| contents.iter().all(|other| *other == contents[0]));
        let copies = cluster.holders(&title.name).await.iter().filter(|holder| *holder != EDGE).count();
        ending.titles.insert(title.name.clone(), (content, copies));
    }
    for name in names.filter(|name| titles.iter().all(|title| title.name != **name)) {
        let is_served = async |node| {
            http::try_send("HEAD", &format!("{}/v/{name}", cluster.url(node)), &[], &[])
                .await
                .is_ok_and(|reply| reply.status == 200)
        };
        let answers = futures::future::join_all(NODES.map(is_served)).await;
        ending.ghosts.extend(answers.contains(&true).then(|| name.clone()));
    }
    (ending.nodes.len() == NODES.len()).then_some(ending)
}
