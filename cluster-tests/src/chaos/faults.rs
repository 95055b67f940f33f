//! Choosing faults, inflicting them and healing them. Several overlap, each on a process of its own.

use std::fs;
use std::io::Write;
use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;
use rand_pcg::Pcg64;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::history::{Fault, Harm};
use super::{COORDINATORS, DISKS, NODES, THROTTLED};
use crate::{Cluster, Lines, Shell, until};

/// In the last third of each such spell only disks and clocks fail, so that viewers are owed their rates.
const SPELL_S: u64 = 45;

/// The words to put in front of a server's command, so that it reads its clock's offset from a file.
pub fn with_own_clock() -> Vec<String> {
    let script = r#"export LD_PRELOAD='/usr/$LIB/faketime/libfaketimeMT.so.1' FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1
        export FAKETIME_CACHE_DURATION=1 FAKETIME_TIMESTAMP_FILE=$(echo "$*" | sed 's/.*--name \([^ ]*\).*/\1.clock/')
        exec "$0" "$@""#;
    ["sh", "-c", script].map(String::from).into()
}

pub fn set_clock(shell: &Shell, name: &str, offset_s: i64) {
    shell.write("clock", format!("{offset_s:+}\n"));
    fs::rename(shell.path("clock"), shell.path(&format!("{name}.clock"))).unwrap();
}

pub async fn inflict(
    cluster: &mut Cluster,
    lines: &Lines,
    count: usize,
    began: Instant,
    random: Pcg64,
) -> Vec<Fault> {
    let mut faults = schedule(count, random);
    let mut steps: Vec<_> = (0..)
        .zip(&faults)
        .flat_map(|(index, fault)| [(fault.during.start, index), (fault.during.end, index)])
        .collect();
    steps.sort();

    let (mut active, mut last_wiped, mut replacements) = (Vec::new(), None::<String>, JoinSet::new());
    for (time, index) in steps {
        sleep_until(began + time).await;
        let begins = !active.contains(&index);
        // Two empty coordinators of three need an operator.
        if let Some(last) = last_wiped.as_ref().filter(|_| begins && faults[index].harm == Harm::Wipe) {
            let is_hurt = active.iter().any(|&other: &usize| faults[other].victim == *last);
            if is_hurt || !cluster.is_ready(last).await {
                faults[index].harm = Harm::Kill;
            }
        }
        // An operator does one thing at a time.
        while replacements.try_join_next().is_some() {}
        if let (true, Harm::Replace(_) | Harm::Vanish(_) | Harm::Hang(_)) =
            (begins && !replacements.is_empty(), &faults[index].harm)
        {
            faults[index].harm = Harm::Fill;
        }

        let Fault { victim, harm, during } = &mut faults[index];
        if begins {
            assert_eq!(cluster.fallen(), [] as [String; 0], "a server has ended by itself");
            last_wiped = Some(victim.clone()).filter(|_| *harm == Harm::Wipe).or(last_wiped);
            begin(cluster, victim, harm);
            active.push(index);
        } else {
            end(cluster, victim, harm, &mut replacements);
            during.end = began.elapsed();
            active.retain(|&other| other != index);
        }

        lines.cut_only(active.iter().flat_map(|&index| match &faults[index].harm {
            Harm::Cut(ways) => ways.clone(),
            _ => Vec::new(),
        }));
    }
    replacements.join_all().await;
    faults
}

fn begin(cluster: &mut Cluster, victim: &str, harm: &Harm) {
    let (shell, disks) = (cluster.shell.clone(), cluster.disks(victim));
    match *harm {
        Harm::Kill => cluster.kill(victim),
        Harm::Wipe => cluster.wipe(victim),
        Harm::Freeze => cluster.freeze(victim),
        Harm::Cut(_) => {}
        Harm::Hang(disk) => fs::write(disks[disk].join("rate"), "0bit").unwrap(),
        Harm::Vanish(disk) | Harm::Replace(disk) => {
            fs::rename(&disks[disk], disks[disk].with_extension("away")).unwrap()
        }
        Harm::Fill => {
            let mut ballast = fs::File::create(shell.path(victim).join("ballast")).unwrap();
            while ballast.write_all(&[1; 1 << 16]).is_ok() {}
        }
        Harm::ClockJump(offset_s) => set_clock(&shell, victim, offset_s),
    }
}

fn end(cluster: &mut Cluster, victim: &str, harm: &Harm, replacements: &mut JoinSet<()>) {
    let (shell, disks) = (cluster.shell.clone(), cluster.disks(victim));
    match *harm {
        Harm::Kill | Harm::Wipe => cluster.restart(victim),
        Harm::Freeze => cluster.thaw(victim),
        Harm::Cut(_) => {}
        Harm::Hang(disk) => fs::remove_file(disks[disk].join("rate")).unwrap(),
        Harm::Vanish(disk) => {
            // As mounting does, it hides whatever has been made in its place.
            fs::remove_dir_all(&disks[disk]).ok();
            fs::rename(disks[disk].with_extension("away"), &disks[disk]).unwrap();
        }
        Harm::Replace(disk) => {
            fs::remove_dir_all(disks[disk].with_extension("away")).unwrap();
            let (client, node, path) = (cluster.client_at(victim), victim.to_owned(), disks[disk].clone());
            let is_replaced = async move || {
                client.replace_disk(&node, path.to_str().unwrap()).await.ok();
                path.join("identity").exists().then_some(())
            };
            replacements.spawn(until("a disk is replaced", is_replaced));
        }
        Harm::Fill => fs::remove_file(shell.path(victim).join("ballast")).unwrap(),
        Harm::ClockJump(_) => set_clock(&shell, victim, 0),
    }
}

fn schedule(count: usize, mut random: Pcg64) -> Vec<Fault> {
    let members: Vec<_> = NODES.iter().chain(&COORDINATORS).map(|&name| name.to_owned()).collect();
    let (mut faults, mut now) = (Vec::<Fault>::new(), Duration::from_secs(2));
    while faults.len() < count {
        now += Duration::from_millis(random.random_range(200..1400));
        let victim = members.choose(&mut random).unwrap().clone();
        if faults.iter().any(|fault| fault.victim == victim && fault.during.end >= now) {
            continue;
        }

        let (to, from) = (
            |other: &String| (victim.clone(), other.clone()),
            |other: &String| (other.clone(), victim.clone()),
        );
        let (is_node, disk) = (victim.starts_with('n'), random.random_range(0..DISKS));
        let first = if now.as_secs() % SPELL_S < SPELL_S / 3 * 2 { 0 } else { 11 };
        let harm = match random.random_range(first..19) {
            0..4 => Harm::Kill,
            4..6 => Harm::Freeze,
            6 => Harm::Cut(members.iter().flat_map(|other| [to(other), from(other)]).collect()),
            7 => Harm::Cut(members.iter().map(to).collect()),
            8 => Harm::Cut(members.iter().map(from).collect()),
            9 => Harm::Cut(
                members.choose_multiple(&mut random, 3).flat_map(|other| [to(other), from(other)]).collect(),
            ),
            10 if !is_node => Harm::Wipe,
            11..13 if THROTTLED.contains(&victim.as_str()) => Harm::Hang(disk),
            10..15 if is_node => Harm::Vanish(disk),
            15 if is_node => Harm::Replace(disk),
            16 if is_node => Harm::Fill,
            _ => Harm::ClockJump(
                *[-400 * 86_400, -3600, -40, 40, 3600, 400 * 86_400].choose(&mut random).unwrap(),
            ),
        };
        // Most are over before anyone has given up on the victim, and some outlast the grace before repair.
        let longest = *[300, 1500, 1500, 4000, 7000].choose(&mut random).unwrap();
        let lasts = Duration::from_millis(random.random_range(longest / 3..longest));
        faults.push(Fault { victim, harm, during: now..now + lasts });
    }
    faults
}
