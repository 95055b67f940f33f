//! What goes wrong, and when.
//!
//! A run has storms, in which faults come several times a second and overlap, and lulls, in which viewers are held to
//! their rates. Each run has only some of the kinds, so that no kind always hides behind another.

use std::time::Duration;

use matinee_model::cluster::NodeId;
use matinee_model::cluster::ReplicaState;
use matinee_model::engine::Upload;
use matinee_model::policy::PolicyKind;
use matinee_model::{Rate, Size, Time};

use crate::cluster::Cluster;
use crate::scenario::{draw_ahead, draw_delay, draw_loss};
use crate::world::{Dice, Event, Fade, NodeEvent, Reply, Title, World, note};

/// Returns `None` if there was nothing for it to strike, and then does not count.
type Fault = fn(&mut Cluster, &mut World, NodeId) -> Option<()>;

/// Each with its name, the share of runs that have it, and how often it then comes among the others. Those that excuse
/// viewers for long are in few runs.
const KINDS: [(&str, f64, usize, Fault); 15] = [
    ("a site is cut off", 0.5, 2, cut_site),
    ("an edge stays away", 0.4, 1, send_edge_away),
    ("two sites part", 0.5, 3, part_sites),
    ("a line shrinks", 0.5, 2, shrink_line),
    ("a line's delay changes", 0.2, 2, change_delay),
    ("a line's loss changes", 0.6, 2, change_loss),
    ("connections are reset", 0.5, 4, reset_connections),
    ("a node crashes", 0.4, 1, crash_node),
    ("the leader crashes", 0.6, 2, crash_leader),
    ("a disk fills", 0.5, 3, fill_disk),
    ("parts are lost", 0.5, 4, lose_parts),
    ("a title is deleted", 0.3, 1, delete_title),
    ("a title is put or replaced", 0.4, 1, put_title),
    ("unwatched titles come and go", 0.5, 2, change_unwatched),
    ("a setting changes", 0.3, 1, change_setting),
];
const STORM_GAP_S: f64 = 0.15;

pub struct Weather {
    /// Places in [`KINDS`], each as often as its weight.
    kinds: Vec<usize>,
    storm_ends: Time,
}

impl Weather {
    pub fn draw(dice: &mut Dice) -> Self {
        let mut kinds = Vec::new();
        while kinds.is_empty() {
            let chosen = KINDS.iter().enumerate().filter(|(_, (_, share, ..))| dice.chance(*share));
            kinds = chosen.flat_map(|(place, &(_, _, weight, _))| vec![place; weight]).collect();
        }
        Self { kinds, storm_ends: Time::ORIGIN }
    }

    /// Causes one fault, and schedules the next.
    pub fn strike(&mut self, cluster: &mut Cluster, world: &mut World) {
        let (name, .., fault) = KINDS[world.dice.pick(&self.kinds)];
        let node = NodeId(world.dice.below(cluster.nodes.len()));
        if fault(cluster, world, node).is_some() {
            *world.counts.faults.entry(name).or_default() += 1;
        }

        let mut gap = world.dice.wait(STORM_GAP_S);
        if world.now >= self.storm_ends {
            gap = world.dice.span(8.0, 45.0);
            self.storm_ends = world.now + gap + world.dice.span(1.0, 15.0);
        }
        world.after(gap, Event::Fault);
    }
}

fn draw_outage(dice: &mut Dice) -> Duration {
    if dice.chance(0.05) { dice.span(10.0, 60.0) } else { dice.span(0.1, 8.0) }
}

fn other_than(world: &mut World, node: NodeId, sites: usize) -> NodeId {
    NodeId((node.0 + 1 + world.dice.below(sites - 1)) % sites)
}

fn cut_site(_: &mut Cluster, world: &mut World, node: NodeId) -> Option<()> {
    let (span, site) = (draw_outage(&mut world.dice), &mut world.network.sites[node.0]);
    (site.cut_until <= world.now).then(|| site.cut_until = world.now + span)?;
    note!(world, None, "FAULT: n{} is cut off for {span:.1?}", node.0);
    Some(())
}

/// For minutes, in which it may be restarted and the catalog may change. It then stays for as long.
fn send_edge_away(cluster: &mut Cluster, world: &mut World, node: NodeId) -> Option<()> {
    let (span, site) = (world.dice.span(30.0, 200.0), &mut world.network.sites[node.0]);
    let has_stayed = site.cut_until == Time::ORIGIN || site.cut_until + span <= world.now;
    (cluster.nodes[node.0].spec.is_edge && has_stayed).then(|| site.cut_until = world.now + span)?;
    note!(world, None, "FAULT: n{} is away for {span:.1?}", node.0);
    Some(())
}

/// The other may be the leader's.
fn part_sites(_: &mut Cluster, world: &mut World, node: NodeId) -> Option<()> {
    let (other, span) = (other_than(world, node, world.network.sites.len()), draw_outage(&mut world.dice));
    (world.network.opens_at(node, other) <= world.now).then_some(())?;
    world.network.path_mut(node, other).cut_until = world.now + span;
    world.network.path_mut(other, node).cut_until = world.now + span;
    let name = if other == world.network.hub() { "the leader".into() } else { format!("n{}", other.0) };
    note!(world, None, "FAULT: n{} is parted from {name} for {span:.1?}", node.0);
    Some(())
}

fn shrink_line(cluster: &mut Cluster, world: &mut World, node: NodeId) -> Option<()> {
    let (now, site) = (world.now, &mut world.network.sites[node.0]);
    site.fade.is_none_or(|fade| fade.until <= now).then_some(())?;
    // Only a long fade shows who is kept.
    let span = if world.dice.chance(0.3) { world.dice.span(40.0, 100.0) } else { world.dice.span(0.5, 20.0) };
    let rate = Rate((cluster.full_link.0 as f64 * world.dice.between(0.2, 0.7)) as u64);
    site.fade = Some(Fade { since: now, until: now + span, rate });
    note!(world, None, "FAULT: the line of n{} shrinks to {rate} for {span:.1?}", node.0);
    Some(())
}

fn change_delay(_: &mut Cluster, world: &mut World, node: NodeId) -> Option<()> {
    let (delay, site) = (draw_delay(&mut world.dice, node), &mut world.network.sites[node.0]);
    (site.delay != delay).then_some(())?;
    site.lengthened = if delay > site.delay { Some(world.now) } else { site.lengthened };
    (site.delay, site.upset_until) = (delay, site.upset_until.max(world.now));
    note!(world, None, "FAULT: the line of n{} now takes {delay:?} each way", node.0);
    Some(())
}

fn change_loss(_: &mut Cluster, world: &mut World, node: NodeId) -> Option<()> {
    let loss = draw_loss(&mut world.dice);
    (std::mem::replace(&mut world.network.sites[node.0].loss, loss) != loss).then_some(())?;
    note!(world, None, "FAULT: the line of n{} now loses {loss} of its packets", node.0);
    Some(())
}

/// As when an address translator forgets some or all of them.
fn reset_connections(cluster: &mut Cluster, world: &mut World, home: NodeId) -> Option<()> {
    let (source, share) = (other_than(world, home, cluster.nodes.len()), world.dice.pick(&[0.3, 1.0]));
    (break_connections(cluster, world, (home, source), share) > 0).then_some(())?;
    world.network.path_mut(home, source).upset_until = world.now;
    note!(world, None, "FAULT: connections from n{} to n{} are reset", home.0, source.0);
    Some(())
}

fn break_connections(
    cluster: &Cluster,
    world: &mut World,
    (home, source): (NodeId, NodeId),
    share: f64,
) -> usize {
    let mut broken: Vec<_> = world.network.path(home, source).connections.keys().copied().collect();
    broken.retain(|_| world.dice.chance(share));
    for &id in &broken {
        world.network.path_mut(home, source).connections.remove(&id);
        let known = world.network.packet(world.now, &mut world.dice, source, home);
        world
            .events
            .add(known, Event::Node(cluster.nodes[home.0].me, NodeEvent::Reply(source, Reply::Lost(id))));
    }
    broken.len()
}

fn crash_node(cluster: &mut Cluster, world: &mut World, node: NodeId) -> Option<()> {
    let (span, site) = (draw_outage(&mut world.dice), &mut world.network.sites[node.0]);
    (!std::mem::replace(&mut site.is_down, true)).then(|| site.upset_until = world.now + span)?;
    note!(world, None, "FAULT: n{} crashes, for {span:.1?}", node.0);
    world.after(span, Event::Restart(node));

    cluster.nodes[node.0].crash(world);
    for other in (0..cluster.nodes.len()).map(NodeId) {
        break_connections(cluster, world, (other, node), 1.0);
        world.network.path_mut(node, other).connections.clear();
        cluster.nodes[other.0].note_crash_of(world.now, node);
    }
    Some(())
}

fn crash_leader(cluster: &mut Cluster, world: &mut World, _: NodeId) -> Option<()> {
    cluster.leader.take()?;
    let (hub, span) = (world.network.hub(), Duration::from_secs(1) + draw_outage(&mut world.dice));
    world.network.sites[hub.0].is_down = true;
    world.after(span, Event::Election);
    note!(world, None, "FAULT: the leader crashes, and another comes after {span:.1?}");
    Some(())
}

fn fill_disk(cluster: &mut Cluster, world: &mut World, node: NodeId) -> Option<()> {
    let node = &mut cluster.nodes[node.0];
    let (span, left) =
        (world.dice.span(0.5, 30.0), Size(node.store.part_bytes() / 4 * world.dice.pick(&[0, 1, 3])));
    (node.store.part_bytes() > 0).then(|| node.full_disk = (world.now + span, left))?;
    note!(world, None, "FAULT: other files leave n{} only {left} for {span:.1?}", node.me.node.0);
    Some(())
}

fn lose_parts(cluster: &mut Cluster, world: &mut World, node: NodeId) -> Option<()> {
    let parts: Vec<_> = cluster.nodes[node.0].store.parts().collect();
    (!parts.is_empty() && !world.network.sites[node.0].is_down).then_some(())?;
    let (track, part) = parts[world.dice.below(parts.len())].clone();
    let start = part.start + world.dice.below((part.end - part.start) as usize) as u64;
    let bytes = world.library.shape(track).bytes_in(world.dice.span(0.1, 30.0).as_secs_f64());
    note!(world, None, "FAULT: n{} finds parts damaged", node.0);
    cluster.nodes[node.0].lose_parts(world, track, start..part.end.min(start + bytes));
    Some(())
}

/// The most popular title is only ever replaced, so there is always something to watch.
fn delete_title(cluster: &mut Cluster, world: &mut World, _: NodeId) -> Option<()> {
    let leader = cluster.leader.as_mut().filter(|leader| leader.may_grant())?;
    let name = 1 + world.dice.below(world.library.names.len() - 1);
    let version = world.library.names[name].take()?;
    note!(world, None, "FAULT: t{} is deleted", version.0);
    leader.delete(world, version);
    leader.act(world);
    Some(())
}

/// Its replicas appear at once, as uploads are not simulated.
fn put_title(cluster: &mut Cluster, world: &mut World, entry: NodeId) -> Option<()> {
    let leader = cluster.leader.as_mut().filter(|leader| leader.may_grant())?;
    let title = Title::draw(&mut world.dice, cluster.stream);
    let (size, rate) = (title.size(), title.whole.rate);
    let holders =
        leader.engine.place(world.now, &Upload { size, copies: None, first: None, entry, avoid: Vec::new() });
    leader.act(world);
    let answers = |node: &NodeId| {
        leader.is_in_touch(cluster.nodes[node.0].me)
            && world.network.opens_at(*node, world.network.hub()) <= world.now
    };
    let holders = holders
        .ok()
        .filter(|holders| holders.len() == world.settings.copies.into() && holders.iter().all(answers))?;

    let (version, names) = (world.library.add(title), &world.library.names);
    let name = names.iter().position(Option::is_none).unwrap_or_else(|| world.dice.below(names.len()));
    let replaced = world.library.names[name].replace(version);
    note!(world, None, "FAULT: t{} is put, in place of {:?}", version.0, replaced.map(|replaced| replaced.0));
    leader.engine.add_title(version, size, rate, None);
    for node in holders {
        cluster.nodes[node.0].take_upload(world, version, size);
        leader.engine.set_replica(world.now, version, node, Some(ReplicaState::Complete));
    }
    replaced.into_iter().for_each(|replaced| leader.delete(world, replaced));
    world.library.list(world.now, version);
    leader.announce(world, version);
    leader.act(world);
    Some(())
}

fn change_unwatched(cluster: &mut Cluster, world: &mut World, _: NodeId) -> Option<()> {
    let leader = cluster.leader.as_ref().filter(|leader| leader.may_grant())?;
    for _ in 0..1 + world.dice.below(8) {
        let count = world.library.unwatched.len();
        if count > 0 && world.dice.chance(0.5) {
            let version = world.library.unwatched.swap_remove(world.dice.below(count));
            leader.unlist(world, version);
        } else {
            let version = world.library.add_unwatched(world.now, &mut world.dice);
            leader.announce(world, version);
        }
    }
    Some(())
}

fn change_setting(cluster: &mut Cluster, world: &mut World, _: NodeId) -> Option<()> {
    let leader = cluster.leader.as_mut().filter(|leader| leader.may_grant())?;
    let mut settings = world.settings;
    match world.dice.below(3) {
        0 => settings.link = Rate(cluster.full_link.0 / world.dice.pick(&[1, 1, 2])),
        1 => settings.ahead = draw_ahead(&mut world.dice),
        _ => settings.policy = world.dice.pick(&PolicyKind::ALL),
    }
    (std::mem::replace(&mut world.settings, settings) != settings).then_some(())?;
    note!(
        world,
        None,
        "FAULT: the link is set to {}, ahead to {:?}, the policy to {}",
        settings.link,
        settings.ahead,
        settings.policy
    );
    leader.engine.configure(world.now, settings);
    leader.act(world);
    Some(())
}
