"""Prints each of a node's own services, found by reflection, with its health."""

import sys

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

with grpc.insecure_channel(sys.argv[1]) as channel:
    health = health_pb2_grpc.HealthStub(channel)
    for service in ProtoReflectionDescriptorDatabase(channel).get_services():
        if service.startswith("matinee."):
            answer = health.Check(health_pb2.HealthCheckRequest(service=service))
            print(service, answer.ServingStatus.Name(answer.status))
