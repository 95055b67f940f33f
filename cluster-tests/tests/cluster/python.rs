//! A client that is generated from the protos alone: the example in the docs.

use cluster_tests::{Plan, noise, repository};

#[tokio::test]
async fn the_python_example_puts_lists_and_plays() {
    let mut cluster = Plan::new(2, "", "--copies 1").start().await;
    let root = repository().display();
    let (film, python) = (noise("film", 3 * crate::MB), format!("{root}/target/python/bin/python"));
    cluster.shell.write("film.mp4", &film);
    cluster.shell.variables.push(("PYTHONPATH".into(), ".".into()));
    let run = async |line: String| cluster.shell.run_program(&line.split(' ').collect::<Vec<_>>()).await;

    run(format!("{python} -m grpc_tools.protoc -I {root}/proto --python_out=. --grpc_python_out=. matinee/v1/library.proto")).await.ok();
    let address = cluster.url("n2").replace("http://", "");
    let printed = run(format!("{python} {root}/examples/client.py {address} film.mp4 copy.mp4")).await.text();

    assert!(printed.contains("film.mp4: 3000000 bytes"), "{printed}");
    assert!(std::fs::read(cluster.shell.path("copy.mp4")).unwrap() == film);

    let services = run(format!("{python} {root}/cluster-tests/tests/reflect.py {address}")).await.text();
    assert!(
        services.contains("matinee.v1.Library SERVING") && services.contains("matinee.v1.Admin SERVING"),
        "{services}"
    );
    assert!(!services.contains("internal"));
}
