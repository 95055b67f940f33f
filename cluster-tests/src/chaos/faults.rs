//! Choosing faults, inflicting them and healing them. Several overlap, each on a process of its own.

use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64;
use tokio::time::{Instant, sleep_until};

use super::history::{Fault, Harm};
use crate::Cluster;

pub async fn inflict(cluster: &mut Cluster, count: usize, began: Instant, random: Pcg64) -> Vec<Fault> {
    let mut faults = schedule(&[cluster.nodes(), cluster.coordinators()].concat(), count, random);
    let mut steps: Vec<_> = (0..)
        .zip(&faults)
        .flat_map(|(index, fault)| [(fault.during.start, index), (fault.during.end, index)])
        .collect();
    steps.sort();

    let mut active = Vec::new();
    for (time, index) in steps {
        sleep_until(began + time).await;
        let Fault { victim, harm, during } = &mut faults[index];
        let begins = !active.contains(&index);
        match (&harm, begins) {
            (Harm::Kill, true) => {
                assert_eq!(cluster.fallen(), [] as [String; 0], "a server has ended by itself");
                cluster.kill(victim);
            }
            (Harm::Kill, false) => cluster.restart(victim),
            (Harm::Freeze, true) => cluster.freeze(victim),
            (Harm::Freeze, false) => cluster.thaw(victim),
            (Harm::Cut(_), _) => {}
        }
        if begins {
            active.push(index);
        } else {
            during.end = began.elapsed();
            active.retain(|&other| other != index);
        }

        let cuts = active.iter().flat_map(|&index| match &faults[index].harm {
            Harm::Cut(ways) => ways.clone(),
            _ => Vec::new(),
        });
        cluster.wires.cut_only(cuts);
    }
    faults
}

fn schedule(members: &[String], count: usize, mut random: Pcg64) -> Vec<Fault> {
    let (mut faults, mut now) = (Vec::<Fault>::new(), Duration::from_secs(2));
    while faults.len() < count {
        now += Duration::from_millis(random.random_range(200..1800));
        let victim = members.choose(&mut random).unwrap().clone();
        if faults.iter().any(|fault| fault.victim == victim && fault.during.end >= now) {
            continue;
        }

        let (to, from) = (
            |other: &String| (victim.clone(), other.clone()),
            |other: &String| (other.clone(), victim.clone()),
        );
        let harm = match random.random_range(0..10) {
            0..4 => Harm::Kill,
            4..6 => Harm::Freeze,
            6 => Harm::Cut(members.iter().flat_map(|other| [to(other), from(other)]).collect()),
            7 => Harm::Cut(members.iter().map(to).collect()),
            8 => Harm::Cut(members.iter().map(from).collect()),
            _ => Harm::Cut(
                members.choose_multiple(&mut random, 3).flat_map(|other| [to(other), from(other)]).collect(),
            ),
        };
        // Most are over before anyone has given up on the victim, and some outlast the grace before repair.
        let longest = *[300, 1500, 1500, 4000, 7000].choose(&mut random).unwrap();
        let lasts = Duration::from_millis(random.random_range(longest / 3..longest));
        faults.push(Fault { victim, harm, during: now..now + lasts });
    }
    faults
}
