//! The flags for the nodes. Each capacity is one value for all of them, or a list with one for each.

use matinee_model::cluster::Capacity;
use matinee_model::{Rate, Size};
use matinee_planner::workload::Film;

use super::{LinkValue, wrong_usage};

#[derive(clap::Args)]
#[command(next_help_heading = "Nodes")]
pub struct NodeOptions {
    /// The number of nodes, one at each site [default: as a list or the log has]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=10_000))]
    nodes: Option<u16>,
    /// A node's bandwidth, in streams; a list gives unequal nodes
    #[arg(long, value_delimiter = ',', value_name = "N")]
    streams: Vec<u64>,
    /// The same as a rate
    #[arg(long, value_delimiter = ',', value_name = "RATE", conflicts_with = "streams")]
    bandwidth: Vec<Rate>,
    /// What a node can send to the others, in streams or as a rate
    #[arg(long, value_delimiter = ',', value_name = "LINK", default_value = "unlimited")]
    uplink: Vec<LinkValue>,
    /// What a node can receive from the others
    #[arg(long, value_delimiter = ',', value_name = "LINK", default_value = "unlimited")]
    downlink: Vec<LinkValue>,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct StorageOptions {
    /// A node's storage, in titles; a list gives unequal nodes
    #[arg(long, value_delimiter = ',', value_name = "N", help_heading = "Nodes")]
    slots: Vec<u64>,
    /// The same as a size, less parity and mirrors
    #[arg(long, value_delimiter = ',', value_name = "SIZE", help_heading = "Nodes")]
    storage: Vec<Size>,
}

impl StorageOptions {
    pub fn sizes(&self, film: Film) -> Vec<Size> {
        self.slots.iter().map(|&slots| film.slots(slots)).chain(self.storage.iter().copied()).collect()
    }
}

impl NodeOptions {
    pub fn has_bandwidth(&self) -> bool {
        !(self.streams.is_empty() && self.bandwidth.is_empty())
    }

    /// Bandwidth that is not given is unlimited.
    pub fn capacities(
        &self,
        film: Film,
        storage: &[Size],
        sites: Option<usize>,
    ) -> anyhow::Result<Vec<Capacity>> {
        let streams = self.streams.iter().map(|&streams| film.streams(streams));
        let unlimited = (!self.has_bandwidth()).then_some(Rate::UNLIMITED);
        let bandwidth: Vec<_> = streams.chain(self.bandwidth.iter().copied()).chain(unlimited).collect();

        let lists = [
            ("bandwidth", bandwidth.len()),
            ("storage", storage.len()),
            ("uplink", self.uplink.len()),
            ("downlink", self.downlink.len()),
        ];
        let listed = lists.iter().map(|&(_, length)| length).find(|&length| length > 1);
        let Some(count) = self.nodes.map(usize::from).or(listed).or(sites) else {
            return Err(wrong_usage("the number of nodes is missing; give it as in --nodes 20"));
        };
        if let Some((name, length)) = lists.into_iter().find(|&(_, length)| length != 1 && length != count) {
            return Err(wrong_usage(format!(
                "the list for {name} has {length} values, and there are {count} nodes; give one value, or one for each"
            )));
        }

        let capacity = |node: usize| Capacity {
            bandwidth: value_for(&bandwidth, node),
            storage: value_for(storage, node),
            uplink: value_for(&self.uplink, node).rate(film),
            downlink: value_for(&self.downlink, node).rate(film),
        };
        Ok((0..count).map(capacity).collect())
    }
}

fn value_for<Value: Copy>(list: &[Value], node: usize) -> Value {
    list[node % list.len()]
}
