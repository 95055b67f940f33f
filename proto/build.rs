//! Compiles the protos with protox, so that building needs no `protoc`.

use std::error::Error;
use std::path::PathBuf;

use prost::Message;

const PUBLIC: [&str; 2] = ["matinee/v1/library.proto", "matinee/v1/admin.proto"];
const INTERNAL: [&str; 4] = [
    "matinee/internal/v1/control.proto",
    "matinee/internal/v1/line.proto",
    "matinee/internal/v1/peer.proto",
    "matinee/internal/v1/raft.proto",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=matinee");

    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("public.bin"), protox::compile(PUBLIC, ["."])?.encode_to_vec())?;

    let everything = protox::compile(PUBLIC.iter().chain(&INTERNAL), ["."])?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .build_transport(false)
        .compile_fds(everything)?;
    Ok(())
}
