"""Drives a collector's API with nothing but code generated from the .proto files."""

import json
import sys

import grpc
import zstandard
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from iomold.collector.v1 import query_pb2 as query
from iomold.collector.v1.query_pb2_grpc import QueryStub
from iomold.v1.model_pb2 import Model

channel = grpc.insecure_channel(sys.argv[1].removeprefix("http://"))
collector = QueryStub(channel)
updates = collector.Subscribe(query.SubscribeRequest(hosts=["db2"]))
updates.initial_metadata()
print("ready", flush=True)
window = next(updates).window
sys.stdin.read()

chunks = collector.FetchModel(query.FetchModelRequest(hosts=["db1"], until_unix_ns=window.start_unix_ns + 10**10))
model = Model.FromString(zstandard.decompress(b"".join(chunk.data for chunk in chunks)[24:]))
health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service="iomold.collector.v1.Query"))
streams = collector.ListStreams(query.ListStreamsRequest(host="db1")).streams
print(json.dumps({
    "window": [window.stream, window.duration_ns, window.reads.count, window.writes.bytes, window.reads.latency.p99_ns],
    "hosts": [host.name for host in collector.ListHosts(query.ListHostsRequest()).hosts],
    "streams": [[stream.name, stream.layer] for stream in streams],
    "requests": sum(op.count for stream in model.streams for op in stream.block.ops),
    "is_healthy": health.status == health_pb2.HealthCheckResponse.SERVING,
    "services": sorted(name for name in ProtoReflectionDescriptorDatabase(channel).get_services() if "iomold" in name),
}))
