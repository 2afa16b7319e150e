"""Writes story.json: schemas, and records that other people's encoders have made by them.

Needs fastavro, protobuf and grpcio-tools. Run it in this folder.
"""

import datetime
import decimal
import importlib
import io
import json
import pathlib
import struct
import sys
import tempfile

import fastavro
import grpc_tools.protoc

Json = dict[str, "Json"] | list["Json"] | str | int | bool | None

ACTOR: Json = {
    "type": "record", "name": "Actor", "namespace": "common",
    "fields": [{"name": "id", "type": "long"}, {"name": "name", "type": ["null", "string"]}],
}
FIRST: Json = {
    "type": "record", "name": "Event", "namespace": "social",
    "fields": [
        {"name": "user", "type": "string"},
        {"name": "action", "type": "string"},
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "target", "type": ["null", "string"]},
    ],
}
# The same subject later: other types, another order, and fields that mean nothing here.
EVOLVED: Json = {
    "type": "record", "name": "Event", "namespace": "social",
    "fields": [
        {"name": "kind", "type": {"type": "enum", "name": "Kind", "symbols": ["POST", "REPOST"]}},
        {"name": "time", "type": ["null", {"type": "long", "logicalType": "timestamp-micros"}]},
        {"name": "score", "type": ["float", "null"]},
        {"name": "weight", "type": "double"},
        {"name": "seen", "type": "boolean"},
        {"name": "digest", "type": {"type": "fixed", "name": "Digest", "size": 2}},
        {"name": "labels", "type": {"type": "map", "values": {"type": "array", "items": "int"}}},
        {"name": "next", "type": ["null", "Event"]},
        {"name": "action", "type": {"type": "bytes", "logicalType": "decimal", "precision": 20, "scale": 0}},
        {"name": "user", "type": "long"},
        {"name": "target", "type": ["long", "null"]},
    ],
}
NESTED: Json = {
    "type": "record", "name": "Share", "namespace": "social",
    "fields": [
        {"name": "actor", "type": "common.Actor"},
        {"name": "post_id", "type": "string"},
        {"name": "at", "type": {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}},
        {"name": "author", "type": ["null", "common.Actor"]},
    ],
}
ACTOR_PROTO = 'syntax = "proto3"; package common; message Actor { uint64 id = 1; string name = 2; }'
SHARE_PROTO = """syntax = "proto3"; package social;
import "actor.proto"; import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
message Event { string user = 1; string action = 2; google.protobuf.Timestamp time = 3; google.protobuf.StringValue target = 4; }
message Outer {
  message Share {
    common.Actor actor = 1; string post_id = 2; google.protobuf.Timestamp at = 3; common.Actor author = 4;
    map<string, int32> counts = 5; repeated sint64 marks = 6;
  }
}"""
STORY = [(101, 9001, None), (102, 9001, 101), (103, 9001, 101), (104, 9004, None), (105, 9004, 104)]


def framed(schema_id: int, body: bytes) -> str:
    return (struct.pack(">bI", 0, schema_id) + body).hex()


def avro(schema_id: int, schemas: list[Json], record: object) -> str:
    named: dict[str, Json] = {}
    parsed = [fastavro.parse_schema(schema, named) for schema in schemas][-1]
    body = io.BytesIO()
    fastavro.schemaless_writer(body, parsed, record)
    return framed(schema_id, body.getvalue())


def compile_protos(folder: pathlib.Path) -> None:
    (folder / "actor.proto").write_text(ACTOR_PROTO)
    (folder / "share.proto").write_text(SHARE_PROTO)
    standard = pathlib.Path(grpc_tools.protoc.__file__).parent / "_proto"
    grpc_tools.protoc.main(["", f"-I{folder}", f"-I{standard}", f"--python_out={folder}", "actor.proto", "share.proto"])
    sys.path.append(str(folder))


def stories() -> dict[str, list[str]]:
    protos = importlib.import_module("share_pb2")
    out: dict[str, list[str]] = {name: [] for name in ("avro", "avro-evolved", "avro-nested", "protobuf", "protobuf-nested", "json")}
    for minute, (user, action, target) in enumerate(STORY):
        at = datetime.datetime(2024, 5, 1, 10, minute, tzinfo=datetime.timezone.utc)
        flat = {"user": str(user), "action": str(action), "time": at, "target": target and str(target)}
        out["avro"].append(avro(1, [FIRST], flat))
        out["avro-evolved"].append(avro(2, [EVOLVED], {
            "kind": "REPOST" if target else "POST", "time": at, "score": 0.5, "weight": float("nan"), "seen": True, "digest": b"\xff\x00",
            "labels": {"a": [1, -2], "b": []}, "next": None, "action": decimal.Decimal(action), "user": user, "target": target,
        }))
        out["avro-nested"].append(avro(4, [ACTOR, NESTED], {
            "actor": {"id": user, "name": None}, "post_id": str(action), "at": int(at.timestamp()) * 10**6,
            "author": target and {"id": target, "name": "x"},
        }))
        event = protos.Event(user=str(user), action=str(action), time=at, target=target and {"value": str(target)})
        out["protobuf"].append(framed(6, b"\x00" + event.SerializeToString()))
        share = protos.Outer.Share(actor={"id": user}, post_id=str(action), at=at, author=target and {"id": target}, counts={"a": 1}, marks=[-1, 2])
        out["protobuf-nested"].append(framed(6, b"\x04\x02\x00" + share.SerializeToString()))
        out["json"].append(framed(7, json.dumps({**flat, "time": at.isoformat()}).encode()))
    return out


def main() -> None:
    schemas = [
        {"subject": "events-value", "version": 1, "id": 1, "schema": json.dumps(FIRST)},
        {"subject": "events-value", "version": 2, "id": 2, "schema": json.dumps(EVOLVED)},
        {"subject": "actor", "version": 1, "id": 3, "schema": json.dumps(ACTOR)},
        {"subject": "shares-value", "version": 1, "id": 4, "schema": json.dumps(NESTED),
         "references": [{"name": "common.Actor", "subject": "actor", "version": 1}]},
        {"subject": "actor.proto", "version": 1, "id": 5, "schemaType": "PROTOBUF", "schema": ACTOR_PROTO},
        {"subject": "protos-value", "version": 1, "id": 6, "schemaType": "PROTOBUF", "schema": SHARE_PROTO,
         "references": [{"name": "actor.proto", "subject": "actor.proto", "version": 1}]},
        {"subject": "json-value", "version": 1, "id": 7, "schemaType": "JSON", "schema": '{"type":"object"}'},
    ]
    with tempfile.TemporaryDirectory() as folder:
        compile_protos(pathlib.Path(folder))
        pathlib.Path("story.json").write_text(json.dumps({"schemas": schemas, "stories": stories()}, indent=1) + "\n")


main()
