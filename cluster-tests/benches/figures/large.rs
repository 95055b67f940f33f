//! A title far larger than memory should be goes in and comes out, across the link.

use std::fs::File;
use std::io::Read;
use std::time::{Duration, Instant};

use cluster_tests::{Shell, Up, http, memory};

const GIB: u64 = 1 << 30;

pub async fn measure(gibibytes: u64) {
    let (shell, size) = (Shell::default(), gibibytes * GIB);
    let noise = || blake3::Hasher::new().finalize_xof();
    std::io::copy(&mut noise().take(size), &mut File::create(shell.path("large")).unwrap()).unwrap();
    let up = Up::start(&shell, "--link unlimited --bandwidth unlimited --policy static").await;

    timed(&shell, size, "put large --rate 20Mbit").await;
    let holders = shell.run("info large --json").await.json()["replicas"].to_string();
    let stranger = up.url(["n1", "n2", "n3"].into_iter().find(|node| !holders.contains(node)).unwrap());
    timed(&shell, size, &format!("get large -o copy --server {stranger}")).await;

    let hash = |name: &str| {
        blake3::Hasher::new().update_reader(File::open(shell.path(name)).unwrap()).unwrap().finalize()
    };
    assert_eq!(hash("copy"), hash("large"));
    let (mut expected, mut source) = ([0; 1000], noise());
    source.set_position(size - 1000);
    source.fill(&mut expected);
    assert!(
        http::get(&format!("{stranger}/v/large"), &[("range", &format!("bytes={}-", size - 1000))])
            .await
            .body
            == expected
    );

    for (member, pid) in up.members().zip(up.pids()) {
        println!("{}: at most {} MiB", member["name"].as_str().unwrap(), memory(pid, "VmHWM") >> 20);
    }
}

async fn timed(shell: &Shell, size: u64, line: &str) {
    let argv: Vec<_> =
        [Shell::binary().to_str().unwrap()].into_iter().chain(line.split(' ')).map(String::from).collect();
    let (began, mut process, mut peak) = (Instant::now(), shell.start("client", &argv), 0);
    let status = loop {
        peak = memory(process.id(), "VmHWM").max(peak);
        match process.0.try_wait().unwrap() {
            Some(status) => break status,
            None => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    };
    assert!(status.success());
    println!(
        "{}: {:.0} MiB/s, at most {} MiB",
        &line[..3],
        (size >> 20) as f64 / began.elapsed().as_secs_f64(),
        peak >> 20
    );
}
