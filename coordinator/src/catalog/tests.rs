use matinee_model::{Rate, Size};
use matinee_proto::internal::command::Kind;
use matinee_proto::{Mark, Record};

use super::*;

const EPOCH: u64 = 7;

pub fn entry(version: u128, name: &str, holders: &[&str]) -> Entry {
    let title = Record {
        version: Version(version),
        name: name.parse().unwrap(),
        size: Size(1000),
        rate: Rate::mbit(4),
        duration: None,
        content_type: "video/mp4".into(),
        hash: [0; 32],
        copies: None,
        created_unix_s: 0,
        mark: None,
        layout: None,
        folder: None,
        timeline: None,
        attributes: None,
        edits: 0,
        edited: None,
    };
    Entry { title, holders: holders.iter().map(|holder| holder.parse().unwrap()).collect() }
}

struct Fixture(Catalog);

impl Fixture {
    fn new() -> Self {
        Self(Catalog { epoch: EPOCH, ..Catalog::default() })
    }

    fn apply(&mut self, kind: Kind) -> Outcome {
        self.0.apply(internal::Command { kind: Some(kind) })
    }

    fn publish(&mut self, version: u128, name: &str, holders: &[&str]) -> Outcome {
        self.apply(Kind::Publish(entry(version, name, holders).to_wire()))
    }

    fn adopt(&mut self, version: u128, name: &str, revision: u64) {
        let mut entry = entry(version, name, &["n1"]);
        entry.title.mark = Some(Mark { epoch: EPOCH - 1, revision });
        self.apply(Kind::Adopt(entry.to_wire())).unwrap();
    }

    fn version_of(&self, name: &str) -> Option<u128> {
        self.0.titles.by_name(name).map(|entry| entry.title.version.0)
    }
}

fn replica(version: u128, node: &str) -> internal::ReplicaId {
    internal::ReplicaId { version: Version(version).to_wire(), node: node.into(), edits: None }
}

#[test]
fn an_overwritten_version_has_a_tombstone_until_each_holder_confirms() {
    let mut catalog = Fixture::new();
    catalog.publish(1, "a", &["n1", "n2"]).unwrap();
    assert_eq!(catalog.publish(2, "a", &["n1"]), Ok(vec![Version(2), Version(1)]));
    catalog.apply(Kind::BuryReplica(replica(1, "n1"))).unwrap();

    assert_eq!(catalog.version_of("a"), Some(2));
    assert!(!catalog.0.awaits_removal(Version(1), &"n1".parse().unwrap()));
    assert!(catalog.0.awaits_removal(Version(1), &"n2".parse().unwrap()));
}

#[test]
fn no_name_can_be_the_folder_of_another() {
    let mut catalog = Fixture::new();
    catalog.publish(1, "a/b", &[]).unwrap();

    assert!(matches!(catalog.publish(2, "a", &[]), Err(Failure::Conflict(_))));
    assert!(matches!(catalog.publish(3, "a/b/c", &[]), Err(Failure::Conflict(_))));
    assert!(catalog.publish(4, "a/bc", &[]).is_ok());
}

#[test]
fn a_listing_keeps_to_its_prefix_and_goes_on_after_a_name() {
    let mut catalog = Fixture::new();
    for (version, name) in ["b", "b1", "b2", "a", "c"].into_iter().enumerate() {
        catalog.publish(version as u128, name, &[]).unwrap();
    }
    let list = |prefix, after| -> Vec<_> {
        catalog.0.titles.list(prefix, after).map(|entry| entry.title.name.to_string()).collect()
    };

    assert_eq!(list("b", ""), ["b", "b1", "b2"]);
    assert_eq!(list("b", "b"), ["b1", "b2"]);
    assert_eq!(list("", "b2"), ["c"]);
}

#[test]
fn an_eviction_that_would_leave_a_title_short_is_refused() {
    let mut catalog = Fixture::new();
    catalog.publish(1, "a", &["n1", "n2", "n3"]).unwrap();
    assert!(catalog.apply(Kind::EvictReplica(replica(1, "n1"))).is_ok());
    assert!(catalog.apply(Kind::EvictReplica(replica(1, "n2"))).is_err());
}

#[test]
fn a_node_with_the_only_replica_is_not_forgotten() {
    let mut catalog = Fixture::new();
    catalog.publish(1, "a", &["n1", "n2"]).unwrap();
    assert_eq!(catalog.apply(Kind::ForgetNode("n1".into())), Ok(vec![Version(1)]));
    assert!(catalog.apply(Kind::ForgetNode("n2".into())).is_err());
}

#[test]
fn adoption_keeps_the_newest_version_and_never_revives_a_deleted_one() {
    let mut catalog = Fixture::new();
    catalog.adopt(2, "a", 20);
    catalog.adopt(1, "a", 10);
    assert_eq!(catalog.version_of("a"), Some(2));
    catalog.adopt(3, "a", 30);
    assert_eq!(catalog.version_of("a"), Some(3));

    catalog.apply(Kind::Delete("a".into())).unwrap();
    catalog.adopt(3, "a", 30);
    assert_eq!(catalog.version_of("a"), None);
}

#[test]
fn a_title_counts_as_deleted_only_if_this_catalog_gave_out_its_mark() {
    let mut catalog = Fixture::new();
    catalog.0.cluster = "founded".into();
    catalog.publish(1, "a", &["n1"]).unwrap();
    catalog.apply(Kind::Begin(internal::CatalogHead::default())).unwrap();
    catalog.publish(2, "a", &["n1"]).unwrap();

    let is_deleted = |epoch, revision| catalog.0.has_deleted(Version(9), Some(Mark { epoch, revision }), 0);
    assert!(is_deleted(EPOCH, 1));
    assert!(!is_deleted(EPOCH, 2), "committed by a majority that has since been lost");
    assert!(!is_deleted(EPOCH - 1, 1));
    assert!(!catalog.0.has_deleted(Version(9), None, 0));
}

#[test]
fn an_image_holds_everything() {
    let mut catalog = Fixture::new();
    catalog.apply(Kind::Enroll(node_record(&"n1".parse().unwrap(), Duty::Draining))).unwrap();
    catalog.publish(1, "a", &["n1"]).unwrap();
    catalog.publish(2, "a", &["n1"]).unwrap();

    let mut copy = Catalog::default();
    copy.load(catalog.0.image().into_wire()).unwrap();
    assert_eq!(copy.titles.by_name("a"), catalog.0.titles.by_name("a"));
    assert_eq!((copy.epoch, copy.revision, &copy.nodes), (EPOCH, 2, &catalog.0.nodes));
    assert_eq!(copy.tombstones, catalog.0.tombstones);
}

#[test]
fn a_commit_that_is_tried_again_undoes_no_overwrite_and_no_delete() {
    let mut catalog = Fixture::new();
    for version in [1, 2, 1] {
        catalog.publish(version, "film", &["n1"]).unwrap();
    }
    assert_eq!(catalog.version_of("film"), Some(2));

    catalog.apply(Kind::Delete("film".into())).unwrap();
    catalog.publish(2, "film", &["n1"]).unwrap();
    assert_eq!(catalog.version_of("film"), None);
}

#[test]
fn the_schema_only_rises_outlasts_a_snapshot_and_is_refused_if_it_is_newer() {
    let mut catalog = Fixture::new();
    catalog.apply(Kind::RaiseSchema(schema::SCHEMA)).unwrap();
    catalog.apply(Kind::RaiseSchema(0)).unwrap();
    assert!(matches!(catalog.apply(Kind::RaiseSchema(schema::SCHEMA + 1)), Err(Failure::Internal(_))));

    let (mut image, mut copy) = (catalog.0.image().into_wire(), Fixture::new());
    copy.0.load(image.clone()).unwrap();
    assert_eq!(copy.0.schema, schema::SCHEMA);
    image.head.as_mut().unwrap().schema += 1;
    assert!(copy.0.load(image).is_err());
}

#[test]
fn an_edge_stands_in_for_no_replica_outlasts_a_snapshot_and_can_be_forgotten() {
    let (mut catalog, edge) = (Fixture::new(), "edge".parse().unwrap());
    catalog.apply(Kind::SetEdge(edge_record(&edge, EdgeState::Away))).unwrap();
    catalog.publish(1, "a", &["n1", "n2", "edge"]).unwrap();
    catalog.publish(2, "b", &["n1", "edge"]).unwrap();
    assert!(catalog.apply(Kind::EvictReplica(replica(1, "n1"))).is_err());
    assert!(catalog.apply(Kind::EvictReplica(replica(2, "edge"))).is_ok());

    let mut copy = Fixture::new();
    copy.0.load(catalog.0.image().into_wire()).unwrap();
    assert_eq!(copy.0.edge_state(&edge), EdgeState::Away);
    copy.apply(Kind::ForgetNode("edge".into())).unwrap();
    assert!(!copy.0.is_edge(&edge));
}
