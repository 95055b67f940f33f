//! Admission on a live cluster.
//!
//! Four streams of 4 Mbit/s on 16 Mbit/s: their rates, what crosses, and how quickly others are answered.

use std::time::{Duration, Instant};

use cluster_tests::{Plan, Viewer};
use matinee_client::Upload;

use crate::{MBIT, spread};

pub async fn measure() {
    for (limit, node_flags, link) in
        [("link", "", "16Mbit"), ("bandwidth", "--bandwidth 16Mbit", "unlimited")]
    {
        let cluster =
            Plan::new(2, node_flags, &format!("--policy static --copies 1 --link {link} --ahead 0s"))
                .start()
                .await;
        let (film, home) = (cluster.put("film", 20_000_000, 4 * MBIT, "n1").await, cluster.client_at("n2"));
        let mut viewers = Vec::new();
        for name in ["a", "b", "c", "d"] {
            cluster
                .client()
                .put(Upload::new(name, film.len() as u64).rate_bps(4 * MBIT).node("n1"), &film[..])
                .await
                .unwrap();
        }
        for name in ["a", "b", "c", "d"] {
            viewers.push(Viewer::watch(home.play(name, 0).await.unwrap(), film.clone()));
        }

        let counts = |viewers: &[Viewer]| {
            viewers
                .iter()
                .map(|viewer| viewer.bytes() as u64)
                .chain([cluster.wires.bytes_between_nodes()])
                .collect::<Vec<_>>()
        };
        let (began, before) = (Instant::now(), counts(&viewers));
        tokio::time::sleep(Duration::from_secs(10)).await;
        let mbit =
            |(after, before): (u64, u64)| (after - before) as f64 * 8.0 / began.elapsed().as_secs_f64() / 1e6;
        let rates: Vec<_> = counts(&viewers).into_iter().zip(before).map(mbit).collect();
        println!(
            "{limit} of 16 Mbit/s: the streams get {:.2?} Mbit/s, and {:.2} cross, framing included",
            &rates[..4],
            rates[4]
        );

        let (mut refusals, mut successions) = (Vec::new(), Vec::new());
        for _ in 0..21 {
            let asked = Instant::now();
            home.play("film", 0).await.unwrap_err();
            refusals.push(asked.elapsed());

            viewers.pop();
            let left = Instant::now();
            let next = loop {
                if let Ok(stream) = home.play("d", 0).await {
                    break stream;
                }
            };
            successions.push(left.elapsed());
            viewers.push(Viewer::watch(next, film.clone()));
        }
        println!(
            "  a fifth is refused in: {}\n  the next is in after one leaves: {}",
            spread(refusals),
            spread(successions)
        );
    }

    for (count, rate_bps) in [(4, 4 * MBIT), (32, MBIT / 2), (128, MBIT / 8)] {
        // The link is full, so nothing is lent, and each viewer has a title of their own.
        let cluster = Plan::new(2, "", "--policy static --copies 1 --link 16Mbit --ahead 0s").start().await;
        let (mut films, mut viewers) = (Vec::new(), Vec::new());
        for name in (0..count).map(|number: u32| number.to_string()) {
            films.push((cluster.put(&name, 5 * rate_bps as usize, rate_bps, "n1").await, name));
        }
        for (film, name) in &films {
            viewers.push(Viewer::watch(cluster.client_at("n2").play(name, 0).await.unwrap(), film.clone()));
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        let count_both =
            || (cluster.wires.bytes_between_nodes(), viewers.iter().map(Viewer::bytes).sum::<usize>());
        let before = count_both();
        tokio::time::sleep(Duration::from_secs(10)).await;
        let after = count_both();
        let framing = 100.0 * ((after.0 - before.0) as f64 / (after.1 - before.1) as f64 - 1.0);
        println!("framing and TLS add {framing:.1}% to streams of {rate_bps} bit/s");
    }
}
