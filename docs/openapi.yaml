openapi: 3.0.3
info:
  title: gaggle
  version: "1"
  description: |
    The HTTP interface of a pool's queue. `x-roles` lists the roles whose tokens may call a route. A user reaches only
    their own jobs and files. Unless a route has `x-any-replica`, a follower answers 307 with the leader's URL.
    An unknown field in a request is refused; ignore those in a response. The leader's answers list the pool's replicas,
    between commas, in the header `Gaggle-Replicas`. A token that asks too often gets 429, with `Retry-After`.
servers:
  - url: https://{replica}
    variables:
      replica: {default: "127.0.0.1:7417", description: One of the `replicas` in a token file}
security: [{token: []}]

paths:
  /v1/jobs:
    post:
      operationId: submit
      summary: Queue a job
      description: Its files must be in the store already. The body may take 64 MiB. The answer is 409 while intake is paused, or if the job passes a quota or does not fit in the replicas, and 413 if it is too large to check.
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/key'}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/Submission'}}}
      responses:
        "200":
          description: The job that was made, or had been made with this key
          content: {application/json: {schema: {$ref: '#/components/schemas/Submitted'}}}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: listJobs
      summary: List the caller's jobs, or all for an admin
      x-roles: [admin, user]
      responses:
        "200":
          description: The jobs by id, without their steps
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/JobStatus'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/jobs/{job}:
    get:
      operationId: showJob
      summary: Show a job's progress, or wait for its end
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/job'}
        - {name: wait, in: query, schema: {type: string}, description: "Answer when the job has ended, or after this long (30s; a minute at most)"}
      responses:
        "200":
          description: The job, with its steps
          content: {application/json: {schema: {$ref: '#/components/schemas/JobStatus'}}}
        default: {$ref: '#/components/responses/Refusal'}
    delete:
      operationId: purge
      summary: Remove a job that has ended, and the files that only it used
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/job'}
        - {$ref: '#/components/parameters/key'}
      responses:
        "200":
          description: The number of its tasks
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/tasks:
    get:
      operationId: listTasks
      summary: List a page of tasks
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/id'}
        - {name: state, in: query, schema: {$ref: '#/components/schemas/TaskState'}, description: "Only tasks in this state"}
        - {name: cursor, in: query, schema: {type: integer, format: int64, minimum: 0}, description: "The `next` of the page before"}
        - {name: limit, in: query, schema: {type: integer, format: int64, minimum: 0}, description: "Tasks on the page; 10,000 by default and at most"}
        - {name: brief, in: query, schema: {type: boolean}, description: "Leave out `vars` and `argv`"}
      responses:
        "200":
          description: The page
          content: {application/json: {schema: {$ref: '#/components/schemas/TaskPage'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/control:
    post:
      operationId: control
      summary: Cancel, hold, release, retry, reprioritise, migrate, accept or reject tasks
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/key'}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/Control'}}}
      responses:
        "200":
          description: The number of tasks to which the action applied
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/jobs/{job}/definition:
    get:
      operationId: showDefinition
      summary: Show a job's steps as they were submitted
      description: It leaves out the uploaded files and the submitter's environment. Only the owner gets the values of `env`, and of the variables that they are made from.
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/job'}
      responses:
        "200":
          description: The job
          content: {application/json: {schema: {$ref: '#/components/schemas/Job'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/jobs/{job}/timeline:
    get:
      operationId: jobTimeline
      summary: List a job's latest attempts
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/job'}
      responses:
        "200":
          description: The attempts
          content: {application/json: {schema: {$ref: '#/components/schemas/Timeline'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/pilots/{pilot}/timeline:
    get:
      operationId: pilotTimeline
      summary: List a pilot's latest attempts at the jobs that the caller may see
      x-roles: [admin, user]
      parameters:
        - {name: pilot, in: path, required: true, schema: {type: string}, description: "The whole id of a pilot, which may have ended"}
      responses:
        "200":
          description: The attempts
          content: {application/json: {schema: {$ref: '#/components/schemas/Timeline'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/why:
    get:
      operationId: why
      summary: Say what keeps tasks from being done
      description: The queue holds no task against a pilot. Where the cause is `pilot`, compare `class` with /v1/pilots, as `gaggle why` does.
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/id'}
      responses:
        "200":
          description: An entry for each step and state
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Wait'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/tail:
    get:
      operationId: tail
      summary: Read what a running task has printed
      description: The id must name one task. The answer waits some seconds for output. An ended attempt's logs are stored files, named in /v1/tasks.
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/id'}
        - {name: stderr, in: query, schema: {type: boolean}, description: "Read its standard error"}
        - {name: offset, in: query, schema: {type: integer, format: int64, minimum: 0}, description: "The `next` of the part before"}
      responses:
        "200":
          description: What is new, which may be nothing
          content: {application/json: {schema: {$ref: '#/components/schemas/LogPart'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/shares:
    get:
      operationId: shares
      summary: List the users' weights and recent use
      x-roles: [admin, user]
      responses:
        "200":
          description: The users by name
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Share'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/limits:
    get:
      operationId: listLimits
      summary: List the pool's counted things
      x-roles: [admin, user]
      responses:
        "200":
          description: The limits by name
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Limit'}}}}
        default: {$ref: '#/components/responses/Refusal'}
    post:
      operationId: setLimit
      summary: Set or remove a limit
      x-roles: [admin]
      parameters:
        - {$ref: '#/components/parameters/key'}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/LimitChange'}}}
      responses:
        "200":
          description: It is changed
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/quotas:
    get:
      operationId: listQuotas
      summary: Show the caller's quota, or all for an admin
      x-roles: [admin, user]
      responses:
        "200":
          description: The quotas, with what is used
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Quota'}}}}
        default: {$ref: '#/components/responses/Refusal'}
    post:
      operationId: setQuota
      summary: Change a user's quotas
      x-roles: [admin]
      parameters:
        - {$ref: '#/components/parameters/key'}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/QuotaChange'}}}
      responses:
        "200":
          description: They are changed
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/usage:
    get:
      operationId: usage
      summary: List what the caller's jobs took, or all for an admin
      x-roles: [admin, user]
      responses:
        "200":
          description: An entry for each job and site; purged jobs count as job 0
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Usage'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/files/{owner}/{cid}:
    put:
      operationId: putFile
      summary: Store a file
      x-roles: [admin, user, pilot]
      x-any-replica: true
      parameters:
        - {$ref: '#/components/parameters/owner'}
        - {name: cid, in: path, required: true, schema: {type: string}, description: "The content's name: CIDv1, raw, SHA-256, in base 32"}
      requestBody:
        required: true
        content: {application/octet-stream: {schema: {type: string, format: binary}}}
      responses:
        "204":
          description: A majority of the replicas has it
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: getFile
      summary: Read a stored file
      x-roles: [admin, user, pilot]
      x-any-replica: true
      parameters:
        - {$ref: '#/components/parameters/owner'}
        - {name: cid, in: path, required: true, schema: {type: string}, description: "The content's name: CIDv1, raw, SHA-256, in base 32"}
        - {name: store, in: query, schema: {type: string}, description: "The file's `store`, if it has one"}
        - {name: Range, in: header, schema: {type: string}, description: "bytes=N-"}
      responses:
        "200":
          description: The file
          content: {application/octet-stream: {schema: {type: string, format: binary}}}
        "206":
          description: The part that Range asks for
          content: {application/octet-stream: {schema: {type: string, format: binary}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/files/{owner}/missing:
    post:
      operationId: missingFiles
      summary: Say which of some CIDs the store lacks
      x-roles: [admin, user, pilot]
      x-any-replica: true
      parameters:
        - {$ref: '#/components/parameters/owner'}
      requestBody:
        required: true
        content: {application/json: {schema: {type: array, items: {type: string}}}}
      responses:
        "200":
          description: Those that it lacks
          content: {application/json: {schema: {type: array, items: {type: string}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/files/{owner}/discard:
    post:
      operationId: discardFiles
      summary: Delete those of some uploaded files that no job refers to
      x-roles: [admin, user]
      parameters:
        - {$ref: '#/components/parameters/owner'}
      requestBody:
        required: true
        content: {application/json: {schema: {type: array, items: {type: string}}}}
      responses:
        "200":
          description: The replicas delete them shortly
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/whoami:
    get:
      operationId: whoami
      summary: Show what the caller's token may do
      x-roles: [admin, user, pilot]
      x-any-replica: true
      responses:
        "200":
          description: Its grant
          content: {application/json: {schema: {$ref: '#/components/schemas/Grant'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/pilots:
    get:
      operationId: listPilots
      summary: List the live pilots
      x-roles: [admin, user, pilot]
      responses:
        "200":
          description: The pilots by site and id
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/PilotStatus'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/sites:
    get:
      operationId: listSites
      summary: List the sites that have pilots or a factory, or are barred
      x-roles: [admin, user, pilot]
      responses:
        "200":
          description: The sites by name
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/SiteStatus'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/sites/report:
    post:
      operationId: noteFactory
      summary: Say how a factory's sites stand, so that /v1/sites shows it
      x-roles: [admin, pilot]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/FactoryReport'}}}
      responses:
        "200":
          description: The number of sites noted
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/demand:
    get:
      operationId: demand
      summary: List the work that could start if there were pilots
      x-roles: [admin, pilot]
      responses:
        "200":
          description: An entry for each step and class
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Demand'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/demand/unserved:
    post:
      operationId: noteUnserved
      summary: Say for which steps a factory can get no pilots, so that /v1/why says so for two minutes or until an empty list
      x-roles: [admin, pilot]
      requestBody:
        required: true
        content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Unserved'}}}}
      responses:
        "200":
          description: The number of steps noted
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/queue:
    get:
      operationId: showQueue
      summary: Describe the replicas, and what is paused
      x-roles: [admin, user]
      responses:
        "200":
          description: The replicas
          content: {application/json: {schema: {$ref: '#/components/schemas/QueueStatus'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /metrics:
    get:
      operationId: metrics
      summary: Read this replica's metrics
      x-roles: [admin, user]
      x-any-replica: true
      responses:
        "200":
          description: Prometheus's text format
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/queue/replicas/{address}:
    put:
      operationId: addReplica
      summary: Bring in the new replica that is being served at an address
      x-roles: [admin]
      parameters:
        - {$ref: '#/components/parameters/address'}
      responses:
        "200":
          description: The replicas
          content: {application/json: {schema: {$ref: '#/components/schemas/QueueStatus'}}}
        default: {$ref: '#/components/responses/Refusal'}
    delete:
      operationId: removeReplica
      summary: Take a replica out of the pool
      x-roles: [admin]
      parameters:
        - {$ref: '#/components/parameters/address'}
      responses:
        "200":
          description: The replicas
          content: {application/json: {schema: {$ref: '#/components/schemas/QueueStatus'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/queue/backup:
    get:
      operationId: backup
      summary: Read the pool's state and stored files
      description: The answer is an error that names the files if some that a job refers to cannot be read.
      x-roles: [admin]
      parameters:
        - {name: partial, in: query, schema: {type: boolean}, description: Leave such files out instead}
      responses:
        "200":
          description: A file for `gaggle queue restore`. It is a secret.
          content: {application/octet-stream: {schema: {type: string, format: binary}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/steer:
    post:
      operationId: steer
      summary: Drain, ban, unban, pause, resume or weigh
      x-roles: [admin]
      parameters:
        - {$ref: '#/components/parameters/key'}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/Steer'}}}
      responses:
        "200":
          description: The number of pilots or users concerned
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/queue/retention:
    get:
      operationId: showRetention
      summary: Show how long ended jobs are kept
      x-roles: [admin, user]
      responses:
        "200":
          description: The time
          content: {application/json: {schema: {$ref: '#/components/schemas/Retention'}}}
        default: {$ref: '#/components/responses/Refusal'}
    post:
      operationId: setRetention
      summary: Purge jobs some time after they end
      x-roles: [admin]
      parameters:
        - {$ref: '#/components/parameters/key'}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/Retention'}}}
      responses:
        "200":
          description: It is set
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/storage:
    get:
      operationId: showStorage
      summary: Show the pool's storage
      x-roles: [admin]
      responses:
        "200":
          description: The entries, without their secrets
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Storage'}}}}
        default: {$ref: '#/components/responses/Refusal'}
    post:
      operationId: setStorage
      summary: Replace the pool's storage
      x-roles: [admin]
      parameters:
        - {$ref: '#/components/parameters/key'}
      requestBody:
        required: true
        content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Storage'}}}}
      responses:
        "200":
          description: It is replaced
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/tokens:
    post:
      operationId: createToken
      summary: Admit a new token
      description: The caller makes up the secret, and sends only its SHA-256.
      x-roles: [admin]
      parameters:
        - {$ref: '#/components/parameters/key'}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/NewGrant'}}}
      responses:
        "200":
          description: Its grant
          content: {application/json: {schema: {$ref: '#/components/schemas/Grant'}}}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: listTokens
      summary: List the tokens
      x-roles: [admin]
      responses:
        "200":
          description: Their grants
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Grant'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/tokens/{name}:
    delete:
      operationId: revokeToken
      summary: End a token at once
      x-roles: [admin]
      parameters:
        - {name: name, in: path, required: true, schema: {type: string}, description: "The name in its grant"}
        - {$ref: '#/components/parameters/key'}
      responses:
        "200":
          description: It is revoked
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/issuers:
    post:
      operationId: addIssuer
      summary: Accept an issuer's access tokens, or replace its settings
      x-roles: [admin]
      parameters:
        - {$ref: '#/components/parameters/key'}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: '#/components/schemas/Issuer'}}}
      responses:
        "200":
          description: The issuer, with its name and its URL as its tokens spell it
          content: {application/json: {schema: {$ref: '#/components/schemas/Issuer'}}}
        default: {$ref: '#/components/responses/Refusal'}
    get:
      operationId: listIssuers
      summary: List the issuers
      x-roles: [admin]
      responses:
        "200":
          description: The issuers
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/IssuerStatus'}}}}
        default: {$ref: '#/components/responses/Refusal'}
    delete:
      operationId: removeIssuer
      summary: Refuse an issuer's access tokens from now on
      x-roles: [admin]
      parameters:
        - {name: issuer, in: query, required: true, schema: {type: string}, description: "Its name or URL"}
        - {$ref: '#/components/parameters/key'}
      responses:
        "200":
          description: It is removed
          content: {application/json: {schema: {$ref: '#/components/schemas/Changed'}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/identities:
    get:
      operationId: listIdentities
      summary: List the issuer and subject of each user who has come with an access token
      x-roles: [admin]
      responses:
        "200":
          description: The identities, in the order of their first request
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Identity'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/login:
    get:
      operationId: loginIssuers
      summary: Say where to get an access token
      security: []
      responses:
        "200":
          description: The issuers, without their groups
          content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Issuer'}}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/pilot/join:
    post:
      operationId: pilotJoin
      summary: Ask who leads a site
      description: For gaggle's own pilots. The messages are in taskqueue/api/sync.go, and change with `protocol`.
      x-roles: [pilot]
      parameters:
        - {$ref: '#/components/parameters/protocol'}
      requestBody:
        required: true
        content: {application/cbor: {schema: {type: string, format: binary}}}
      responses:
        "200":
          description: The answer
          content: {application/cbor: {schema: {type: string, format: binary}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/pilot/sync:
    post:
      operationId: pilotSync
      summary: Report a site's results and take leases
      description: For gaggle's own pilots. The messages are in taskqueue/api/sync.go, and change with `protocol`.
      x-roles: [pilot]
      parameters:
        - {$ref: '#/components/parameters/protocol'}
      requestBody:
        required: true
        content: {application/cbor: {schema: {type: string, format: binary}}}
      responses:
        "200":
          description: The answer
          content: {application/cbor: {schema: {type: string, format: binary}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/pilot/tail:
    post:
      operationId: pilotTail
      summary: Answer a question about a running task's log
      description: For gaggle's own pilots. The messages are in taskqueue/api/sync.go, and change with `protocol`.
      x-roles: [pilot]
      parameters:
        - {$ref: '#/components/parameters/protocol'}
      requestBody:
        required: true
        content: {application/cbor: {schema: {type: string, format: binary}}}
      responses:
        "200":
          description: The answer
          content: {application/cbor: {schema: {type: string, format: binary}}}
        default: {$ref: '#/components/responses/Refusal'}
  /v1/pilot/needed:
    post:
      operationId: pilotNeeded
      summary: Ask which temp outputs are still needed
      description: For gaggle's own pilots. The messages are in taskqueue/api/sync.go, and change with `protocol`.
      x-roles: [pilot]
      parameters:
        - {$ref: '#/components/parameters/protocol'}
      requestBody:
        required: true
        content: {application/cbor: {schema: {type: string, format: binary}}}
      responses:
        "200":
          description: The answer
          content: {application/cbor: {schema: {type: string, format: binary}}}
        default: {$ref: '#/components/responses/Refusal'}
  /healthz:
    get:
      operationId: healthy
      summary: Say that the replica runs
      security: []
      x-any-replica: true
      responses:
        "200":
          description: It does
  /readyz:
    get:
      operationId: ready
      summary: Say whether the replica leads, or follows a leader closely
      security: []
      x-any-replica: true
      responses:
        "200":
          description: It does
        "503":
          description: It does not

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: The `secret` in a token file}
  parameters:
    job: {name: job, in: path, required: true, schema: {type: integer, format: int64, minimum: 0}, description: "A job's id"}
    id: {name: id, in: query, required: true, schema: {type: string}, description: "JOB, JOB/STEP, JOB/STEP/INDEX or JOB/STEP/10..20"}
    owner: {name: owner, in: path, required: true, schema: {type: string}, description: "The user whose file it is, or ~ for the caller"}
    address: {name: address, in: path, required: true, schema: {type: string}, description: "The replica's HOST:PORT"}
    protocol: {name: protocol, in: query, required: true, schema: {type: integer}, description: "The pilot's protocol; any but the queue's gets 426"}
    key:
      name: Idempotency-Key
      in: header
      schema: {type: string, maxLength: 256}
      description: Any text that is new for each request. A repeat with the same key takes effect once.
  responses:
    Refusal:
      description: |
        307 ask the leader, at Location; 400 a bad request; 401 no valid token; 403 not with this token; 404 no such thing;
        409 not in the present state; 413 too large; 502 other storage failed; 503 try again; 507 a full disk
      content: {application/json: {schema: {$ref: '#/components/schemas/Error'}}}
  # The rest is made from the Go types by: go test ./taskqueue -run OpenAPI -rewrite-openapi
  schemas:
    Action:
      description: "Action is something done to the tasks of a Selection."
      type: string
      enum: ["cancel", "hold", "release", "retry", "priority", "migrate", "accept", "reject"]
    Adapt:
      description: "Adapt says how a task copes with pilots that end, or turn out not to suit it."
      type: object
      properties:
        checkpoint: {type: array, items: {type: string}, description: "Checkpoint lists the files, folders and globs in the sandbox that are saved while the task runs, and restored for its next attempt."}
        checkpoint_exit: {type: integer, format: int64, description: "CheckpointExit, unless zero, is the exit code by which the task asks to be checkpointed and started again."}
        min_progress: {type: number, description: "The task moves to another pilot if the progress that it reports grows by less than MinProgress in any span of Per."}
        per_ns: {type: integer, format: int64}
        rank_gain: {type: number, description: "RankGain, unless zero, moves it to an idle pilot whose rank is higher by that much."}
        max_memory_bytes: {type: integer, format: int64, description: "A task that passes its memory limit runs again with twice as much, up to MaxMemoryBytes."}
        backup: {type: boolean, description: "Backup lets an idle pilot run a second attempt of a straggler. The first to finish wins."}
    Attempt:
      description: "Attempt is one run of a task."
      type: object
      properties:
        attempt: {type: integer, format: int64}
        end: {$ref: '#/components/schemas/End'}
        exit_code: {type: integer, format: int64, nullable: true}
        reason: {type: string}
        site: {type: string}
        pilot: {type: string}
        started: {type: string, format: date-time, nullable: true}
        finished: {type: string, format: date-time, nullable: true}
        cpu_s: {type: number}
        peak_memory_bytes: {type: integer, format: int64}
        host: {type: string, description: "Host is its pilot's. A pool of level 1 knows it only while that pilot lives."}
        stdout: {type: string, description: "Stdout and Stderr are the CIDs of its logs, if it printed anything."}
        stderr: {type: string}
        stopping: {type: boolean, description: "Stopping says that the queue has ended the attempt, and that its pilot has yet to deliver the logs."}
      required: [exit_code, reason, site, pilot, started, finished, host]
    Axis:
      description: "Axis gives values to variables: either one variable that counts through Range, or several that take their values from each of Rows in turn."
      type: object
      properties:
        vars: {type: array, items: {type: string}}
        range: {$ref: '#/components/schemas/Range'}
        rows: {type: array, items: {type: array, items: {type: string}}}
      required: [vars]
    Behind:
      description: "Behind is work that gets a free slot before the task in question."
      type: object
      properties:
        cause: {$ref: '#/components/schemas/Cause'}
        detail: {type: string}
      required: [cause, detail]
    Cause:
      description: "Cause is the kind of reason in a Wait."
      type: string
      enum: ["input", "step", "hold", "not_before", "max_running", "limit", "quota", "paused", "folder", "doubt", "suspended", "running", "ended", "pilot", "no_pilots", "resources", "requirements", "ban", "share", "priority", "busy"]
    Changed:
      description: "Changed says how many things a request changed."
      type: object
      properties:
        count: {type: integer, format: int64}
      required: [count]
    Class:
      description: "Class is what the tasks that match and rank alike have in common."
      type: object
      properties:
        id: {type: string}
        owner: {type: string}
        needs: {$ref: '#/components/schemas/Needs'}
        requirements: {type: string}
        rank: {type: string}
        attributes: {type: object, additionalProperties: {type: string}}
        container: {type: boolean}
        require_gpus: {type: string}
        split: {type: string, description: "Split names the step, if the tasks are chunks. A master measures its pilots' rates for each such class."}
        dir: {type: string, description: "Dir is that of a step with Here. A pilot that cannot see it declines the class for a while."}
        limits: {type: array, items: {type: string}, description: "Limits are those of the names in Needs.Uses that the pool counts, and that a pilot therefore need not offer."}
      required: [id, owner, needs]
    Control:
      description: "Control changes some tasks. Retry of named indexes reruns done tasks too."
      type: object
      properties:
        action: {$ref: '#/components/schemas/Action'}
        job: {type: integer, format: int64}
        step: {type: string, description: "empty for every step"}
        indexes: {allOf: [{$ref: '#/components/schemas/Range'}], description: "nil for every task"}
        priority: {type: integer, format: int64}
      required: [action, job]
    Counts:
      description: "Counts holds the number of tasks in each state."
      type: object
      properties:
        waiting: {type: integer, format: int64}
        ready: {type: integer, format: int64}
        running: {type: integer, format: int64}
        held: {type: integer, format: int64}
        done: {type: integer, format: int64}
        failed: {type: integer, format: int64}
        cancelled: {type: integer, format: int64}
      required: [waiting, ready, running, held, done, failed, cancelled]
    Demand:
      description: "Demand is the work of one step that is ready and has not started."
      type: object
      properties:
        job: {type: integer, format: int64}
        step: {type: string}
        class: {$ref: '#/components/schemas/Class'}
        sites: {type: array, items: {type: string}, description: "Sites are where it may run; empty for anywhere."}
        barred: {type: array, items: {type: string}, description: "Barred are the sites that are banned or set aside. They get no work, whatever Sites says."}
        ready: {type: integer, format: int64, description: "Ready counts its tasks that could start now if there were pilots."}
        running: {type: integer, format: int64}
        run_time_ns: {type: integer, format: int64, description: "RunTime is the mean of its recent tasks; zero until one has succeeded."}
      required: [job, step, class, ready, running, run_time_ns]
    Each:
      description: "Each makes a task for every file that earlier steps produce and that Glob (a template) matches, as soon as the file is committed. The task gets the file as an input, and its name as the variable Var."
      type: object
      properties:
        var: {type: string}
        glob: {type: string}
      required: [var, glob]
    End:
      description: "End is the way in which a lease ended."
      type: string
      enum: ["succeeded", "failed", "evicted", "lost", "returned", "orphaned"]
    Error:
      description: "Error is the queue's refusal of a request, and the body of such a response."
      type: object
      properties:
        error: {type: string}
      required: [error]
    FactoryReport:
      description: "FactoryReport is what a factory tells the queue in each round. It replaces that factory's last report."
      type: object
      properties:
        id: {type: string, description: "ID sets the factory apart from others that have the same token."}
        sites: {type: array, items: {$ref: '#/components/schemas/SiteReport'}}
        stopped: {type: boolean, description: "Stopped says that the factory is ending."}
      required: [id, sites]
    Failure:
      description: "Failure groups the failed tasks of a step that have one cause."
      type: object
      properties:
        reason: {type: string}
        count: {type: integer, format: int64}
        sample: {type: string, pattern: '^\d+/[^/]+/\d+$'}
      required: [reason, count, sample]
    File:
      description: "File is a named piece of content, or an empty folder."
      type: object
      properties:
        name: {type: string}
        cid: {type: string, description: "CID names the content: CIDv1, raw, SHA-256, in base 32. A temp file's may hold a BLAKE3 sum."}
        size: {type: integer, format: int64}
        executable: {type: boolean}
        folder: {type: boolean}
        store: {type: string, description: "Store names the Storage that holds an output; empty for the queue's own."}
        temp: {type: boolean, description: "Temp says that only later tasks need it. No storage holds it, unless it is Stored."}
        stored: {type: boolean, description: "Stored says that a temp file is in storage until its job has ended, as its site's pilots could not all reach one another."}
      required: [name]
    Grant:
      description: "Grant is what the queue knows of a token, apart from a hash of its secret."
      type: object
      properties:
        name: {type: string, description: "Name identifies the token. The queue chooses it."}
        role: {$ref: '#/components/schemas/Role'}
        user: {type: string, description: "User owns the jobs and files that come in under the token."}
        site: {type: string, description: "Site is the only one that a pilot token serves; empty for any."}
        created: {type: string, format: date-time}
        expires: {type: string, format: date-time}
      required: [name, role, created]
    Identity:
      description: "Identity is a person or service that an issuer knows, and its name in the pool, which never changes."
      type: object
      properties:
        user: {type: string}
        issuer: {type: string}
        subject: {type: string}
      required: [user, issuer, subject]
    Input:
      description: "Input says what to place in a task's sandbox."
      type: object
      properties:
        from: {type: string, description: "From (a template) is a URL, or a file, folder or glob in the job's tree. If other steps declare outputs that match, the task waits for those tasks and gets their files. Otherwise it gets the matching uploaded files."}
        as: {type: string, description: "As (a template) is the place in the sandbox: the new name of a file or folder (\".\" spills a folder's contents), or the folder that receives a glob's matches under their last path elements. Empty keeps the names."}
        steps: {type: array, items: {type: string}, description: "Steps, if set, replaces the search among declared outputs: the task waits for all of these steps and takes whichever matching files they made, a later step's before an earlier one's, and uploaded files last."}
        in_place: {type: boolean, description: "InPlace says that the step's Dir holds the input already, unless a task makes it. So it is not uploaded."}
      required: [from]
    Issuer:
      description: "Issuer is an OpenID Connect provider whose access tokens the pool accepts."
      type: object
      properties:
        url: {type: string, description: "URL is the iss claim of its tokens."}
        name: {type: string, description: "Name follows the @ in the names of its users. It is made from the URL's host if it is left out."}
        audience: {type: string, description: "Audience is the aud claim that stands for this pool."}
        client_id: {type: string, description: "ClientID names the public client as which `gaggle login` calls the issuer. It is gaggle if it is left out."}
        groups: {type: array, items: {type: string}, description: "If there are Groups, a token must name one of them or of AdminGroups."}
        admin_groups: {type: array, items: {type: string}, description: "AdminGroups are those whose members are admins."}
      required: [url, audience]
    IssuerStatus:
      description: "IssuerStatus is an issuer, and how current the pool's copy of its keys is."
      type: object
      properties:
        url: {type: string, description: "URL is the iss claim of its tokens."}
        name: {type: string, description: "Name follows the @ in the names of its users. It is made from the URL's host if it is left out."}
        audience: {type: string, description: "Audience is the aud claim that stands for this pool."}
        client_id: {type: string, description: "ClientID names the public client as which `gaggle login` calls the issuer. It is gaggle if it is left out."}
        groups: {type: array, items: {type: string}, description: "If there are Groups, a token must name one of them or of AdminGroups."}
        admin_groups: {type: array, items: {type: string}, description: "AdminGroups are those whose members are admins."}
        keys_fetched: {type: string, format: date-time}
        problem: {type: string, description: "Problem says why the leader's last try to fetch the keys failed."}
      required: [url, audience, keys_fetched]
    Job:
      description: "Job is what a user submits. Job files of every format are turned into it. A job has one tree of file names, shared by the files uploaded with it and the outputs of its tasks. Names use slashes and never leave that tree."
      type: object
      properties:
        name: {type: string}
        steps: {type: array, items: {$ref: '#/components/schemas/Step'}}
        files: {type: array, items: {$ref: '#/components/schemas/File'}, description: "Files were put in the queue's store before the job was submitted."}
        environment: {type: string, description: "Environment names the one of Files that holds the submitter's environment, with a NUL byte after each NAME=VALUE. Steps with Here run with it. It is not part of the job's tree."}
        output_dir: {type: string, description: "OutputDir is where the job's owner wants its outputs unless told otherwise."}
      required: [steps]
    JobState:
      description: "JobState is where a job stands."
      type: string
      enum: ["active", "done", "failed", "cancelled"]
    JobStatus:
      description: "JobStatus is a job's progress."
      type: object
      properties:
        id: {type: integer, format: int64}
        name: {type: string}
        owner: {type: string}
        key: {type: string}
        state: {$ref: '#/components/schemas/JobState'}
        tasks: {$ref: '#/components/schemas/Counts'}
        reads: {$ref: '#/components/schemas/Reads'}
        submitted: {type: string, format: date-time}
        finished: {type: string, format: date-time, nullable: true}
        output_dir: {type: string}
        review: {$ref: '#/components/schemas/Review'}
        steps: {type: array, items: {$ref: '#/components/schemas/StepStatus'}, description: "Steps is left out of lists of jobs."}
        in_doubt: {type: boolean, description: "InDoubt says that it is active only until the queue has decided whether a broken pilot made its tasks fail. Meanwhile Tasks counts one of those as waiting."}
      required: [id, name, owner, state, tasks, reads, submitted, finished]
    Limit:
      description: "Limit is how many of a counted thing, such as a licence, the tasks of a pool may use at once."
      type: object
      properties:
        name: {type: string}
        limit: {type: integer, format: int64}
        used: {type: integer, format: int64, description: "Used is what the tasks that run, or are about to, hold now."}
        waiting: {type: integer, format: int64, description: "Waiting counts the ready tasks that use it."}
      required: [name, limit, used, waiting]
    LimitChange:
      description: "LimitChange sets a limit, or removes it."
      type: object
      properties:
        name: {type: string}
        limit: {type: integer, format: int64}
        remove: {type: boolean}
      required: [name]
    LogPart:
      description: "LogPart is some of a running task's log."
      type: object
      properties:
        attempt: {type: integer, format: int64, description: "Attempt is zero if the task is not running."}
        data: {type: string, format: byte}
        next: {type: integer, format: int64, description: "Next is the offset to ask for next."}
        waits_for: {type: string, description: "WaitsFor is what kept the task's command from starting when its pilot was asked, such as a container image."}
      required: [attempt, data, next]
    Needs:
      description: "Needs is what one task takes from its pilot while it runs."
      type: object
      properties:
        cpus: {type: integer, format: int64, description: "zero means one"}
        memory_bytes: {type: integer, format: int64}
        disk_bytes: {type: integer, format: int64}
        gpus: {type: integer, format: int64}
        gpu_share: {type: number, description: "GPUShare, unless zero, is the fraction of its one GPU that the task takes. Other tasks may have the rest."}
        time_ns: {type: integer, format: int64, description: "Time is both the task's limit and the time that its pilot must have left."}
        nodes: {type: integer, format: int64, description: "Nodes, unless zero, is how many whole pilots the task takes. Each must offer all of the above."}
        uses: {type: object, additionalProperties: {type: integer, format: int64}, description: "Uses holds counted things: limits of the pool, or resources that its pilot must offer."}
    NewGrant:
      description: "NewGrant asks for a token whose secret has the given hash, in hex."
      type: object
      properties:
        name: {type: string, description: "Name identifies the token. The queue chooses it."}
        role: {$ref: '#/components/schemas/Role'}
        user: {type: string, description: "User owns the jobs and files that come in under the token."}
        site: {type: string, description: "Site is the only one that a pilot token serves; empty for any."}
        created: {type: string, format: date-time}
        expires: {type: string, format: date-time}
        secret_sha256: {type: string}
      required: [role, secret_sha256]
    Output:
      description: "Output says what to keep from a task's sandbox."
      type: object
      properties:
        name: {type: string, description: "Name (a template) is a file, folder or glob in the sandbox."}
        as: {type: string, description: "As (a template) is the place in the job's tree, read like Input.As."}
        optional: {type: boolean, description: "Optional lets the task succeed without it. A glob may always match nothing."}
        temp: {type: boolean, description: "Temp keeps it on the site's pilots, unless they cannot reach one another. If it is lost while a task needs it, its task runs again."}
      required: [name]
    PilotStatus:
      description: "PilotStatus is a live pilot."
      type: object
      properties:
        id: {type: string}
        site: {type: string}
        host: {type: string}
        pid: {type: integer, format: int64}
        addrs: {type: array, items: {type: string}}
        cpus: {type: integer, format: int64}
        memory_bytes: {type: integer, format: int64}
        disk_bytes: {type: integer, format: int64}
        gpus: {type: integer, format: int64}
        resources: {type: object, additionalProperties: {type: integer, format: int64}, description: "Resources are its own counted things, for tasks that use them."}
        ends: {type: string, format: date-time, description: "Ends is when its wall time runs out."}
        containers: {type: boolean, description: "Containers says that it can run a task in a container."}
        tag: {type: string, description: "Tag is whatever started it gave with --tag, in order to know it again."}
        attributes: {type: object, additionalProperties: {type: string}, description: "Attributes is its ClassAd when it joined, each value as ClassAd source."}
        master: {type: boolean}
        draining: {type: boolean}
        banned: {type: boolean}
        aside_until: {type: string, format: date-time, description: "AsideUntil is set while the pilot is set aside: it gets no tasks because they fail on it and succeed elsewhere."}
        suspicion: {allOf: [{$ref: '#/components/schemas/Suspicion'}], description: "Suspicion is set while the pilot is paused for some users."}
        running: {type: integer, format: int64}
        busy_cpus: {type: integer, format: int64, description: "BusyCpus counts the cores of the running tasks."}
        joined: {type: string, format: date-time}
        version: {type: string, description: "Version names its build, and Level is the highest that it speaks. A build of level 1 gives no name."}
        level: {type: integer, format: int64}
        batch_job: {type: string, description: "BatchJob is the id of the batch job that it runs in, or is empty."}
      required: [id, site, host, pid, addrs, cpus, memory_bytes, disk_bytes, gpus, master, running, busy_cpus, joined, version, level, batch_job]
    QueueStatus:
      description: "QueueStatus describes the replicas."
      type: object
      properties:
        leader: {type: string}
        replicas: {type: array, items: {$ref: '#/components/schemas/ReplicaStatus'}}
        requests: {type: integer, format: int64, description: "Requests counts the control requests from pilots that the leader has served."}
        level: {type: integer, format: int64, description: "Level is the pool's. It rises when every replica speaks a higher one."}
        dispatch_paused: {type: boolean}
        intake_paused: {type: boolean}
      required: [leader, replicas, requests, level, dispatch_paused, intake_paused]
    QueuedPilot:
      description: "QueuedPilot is a batch job that waits to become a pilot."
      type: object
      properties:
        batch_job: {type: string}
        submitted: {type: string, format: date-time}
        reason: {type: string, description: "Reason is the batch system's own word on why it waits."}
        nodes: {type: integer, format: int64, description: "Nodes, if set, is how many pilots the batch job stands for."}
      required: [batch_job, submitted]
    Quota:
      description: "Quota is what a user may keep in a pool, and what they do keep there."
      type: object
      properties:
        user: {type: string}
        tasks: {type: integer, format: int64, description: "Tasks bounds the tasks that have not ended, and Bytes the files in the queue's own store. Either is -1 for no bound."}
        bytes: {type: integer, format: int64}
        queued_tasks: {type: integer, format: int64}
        stored_bytes: {type: integer, format: int64}
        memory_bytes: {type: integer, format: int64, description: "MemoryBytes estimates what the user's jobs take of each replica's memory."}
        problem: {type: string, description: "Problem says why some or all of the user's tasks do not start."}
      required: [user, tasks, bytes, queued_tasks, stored_bytes, memory_bytes]
    QuotaChange:
      description: "QuotaChange sets the quotas of a user, or with the user \"default\" those of all who have none of their own."
      type: object
      properties:
        user: {type: string}
        reset: {type: boolean, description: "Reset first removes both quotas, so that the default holds."}
        tasks: {type: integer, format: int64, description: "Tasks and Bytes stay as they are if they are left out. Either is -1 for no bound."}
        bytes: {type: integer, format: int64}
      required: [user]
    Range:
      description: "Range counts from First up to Last, both included, padding with zeros to Width digits."
      type: object
      properties:
        first: {type: integer, format: int64}
        last: {type: integer, format: int64}
        width: {type: integer, format: int64}
      required: [first, last]
    Reads:
      description: "Reads counts the input files staged, and their bytes, by where they came from."
      type: object
      properties:
        local: {type: integer, format: int64}
        peer: {type: integer, format: int64}
        storage: {type: integer, format: int64}
        local_bytes: {type: integer, format: int64}
        peer_bytes: {type: integer, format: int64}
        storage_bytes: {type: integer, format: int64}
      required: [local, peer, storage, local_bytes, peer_bytes, storage_bytes]
    ReplicaStatus:
      description: "ReplicaStatus describes one replica as the leader sees it."
      type: object
      properties:
        address: {type: string}
        voter: {type: boolean}
        leader: {type: boolean}
        reachable: {type: boolean}
        version: {type: string, description: "Version names its build, and Level is the highest that it speaks, or zero if that is not known. A build of level 1 gives no name."}
        level: {type: integer, format: int64}
      required: [address, voter, leader, reachable, version, level]
    Retention:
      description: "Retention says how long the queue keeps a job that has ended."
      type: object
      properties:
        seconds: {type: integer, format: int64, description: "Seconds is the time from a job's end to its purge. At zero, a job stays until someone purges it."}
      required: [seconds]
    Review:
      description: "Review is where a job that was submitted for review stands."
      type: string
      enum: ["pending", "accepted", "rejected"]
    Role:
      description: "Role is what a token may do."
      type: string
      enum: ["admin", "user", "pilot"]
    Share:
      description: "Share is a user's weight and past use, which decide their fair share of the pool."
      type: object
      properties:
        user: {type: string}
        weight: {type: number}
        core_hours: {type: number, description: "CoreHours is their past use, which counts half as much with each day."}
      required: [user, weight, core_hours]
    SiteReport:
      description: "SiteReport is a factory's part of a SiteStatus."
      type: object
      properties:
        name: {type: string}
        queued_pilots: {type: integer, format: int64}
        queued: {type: array, items: {$ref: '#/components/schemas/QueuedPilot'}}
        problem: {type: string}
        limit: {type: string}
      required: [name]
    SiteStatus:
      description: "SiteStatus sums up a site that has live pilots or a factory, or is banned or set aside."
      type: object
      properties:
        name: {type: string}
        master: {type: string, description: "Master is the oldest of Masters, of which there are several only while the site is split."}
        masters: {type: array, items: {type: string}}
        epoch: {type: integer, format: int64}
        pilots: {type: integer, format: int64}
        cpus: {type: integer, format: int64}
        running: {type: integer, format: int64}
        busy_cpus: {type: integer, format: int64, description: "BusyCpus counts the cores of the running tasks."}
        leased: {type: integer, format: int64, description: "Leased counts the tasks that wait at the site for a free pilot."}
        banned: {type: boolean}
        aside_until: {type: string, format: date-time, description: "AsideUntil is set while the site is set aside: it gets no tasks because many of its pilots were set aside."}
        queued_pilots: {type: integer, format: int64, description: "QueuedPilots counts the pilots that a factory has submitted and that have not joined the pool. Queued lists the oldest."}
        queued: {type: array, items: {$ref: '#/components/schemas/QueuedPilot'}}
        problem: {type: string, description: "Problem says what has gone wrong with the site's factory, its pilots or the network between them, or is empty."}
        limit: {type: string, description: "Limit says why the factory submits no more pilots although tasks wait, or is empty."}
        reported: {type: string, format: date-time, description: "Reported is when a factory last reported on the site. It is not set for a site with no factory."}
      required: [name, master, masters, epoch, pilots, cpus, running, busy_cpus, leased, queued_pilots, problem]
    Split:
      description: "Split cuts a range into chunks that take each pilot about Target. A task gets its chunk's ends, both included, as the variables first and last."
      type: object
      properties:
        over: {$ref: '#/components/schemas/Range'}
        target_ns: {type: integer, format: int64}
      required: [over, target_ns]
    Steer:
      description: "Steer is an admin's command to the pool: a drain, a ban, a pause or a user's weight."
      type: object
      properties:
        action: {$ref: '#/components/schemas/SteerAction'}
        site: {type: string, description: "Site or Pilot is what Drain, Ban and Unban apply to. The end of a pilot's id will do."}
        pilot: {type: string}
        dispatch: {type: boolean, description: "Dispatch and Intake say what Pause and Resume apply to."}
        intake: {type: boolean}
        user: {type: string, description: "Weigh sets the fair-share weight of User to Weight."}
        weight: {type: number}
      required: [action]
    SteerAction:
      description: "SteerAction is a kind of Steer."
      type: string
      enum: ["drain", "ban", "unban", "pause", "resume", "weigh"]
    Step:
      description: "Step is a template for tasks: one for each combination of its axes. In the fields marked as templates, $var and ${var} stand for the task's value of a variable. A dollar sign that names none of the step's variables is text."
      type: object
      properties:
        name: {type: string}
        shell: {type: string, description: "Shell is a script for sh -c, or for the program on its #! line. Variables reach it through the environment only."}
        args: {type: array, items: {type: string}, description: "Args (templates) is a program and its arguments, run with no shell. A step has either Shell or Args."}
        for: {type: array, items: {$ref: '#/components/schemas/Axis'}, description: "For lists the axes. The last one varies fastest."}
        each: {allOf: [{$ref: '#/components/schemas/Each'}], description: "Each and Split make the step's tasks while the job runs, for each combination of For. A step has at most one of them."}
        split: {$ref: '#/components/schemas/Split'}
        env: {type: object, additionalProperties: {type: string}, description: "Env (values are templates) is added to the task's environment."}
        inputs: {type: array, items: {$ref: '#/components/schemas/Input'}}
        outputs: {type: array, items: {$ref: '#/components/schemas/Output'}}
        collect: {type: string, description: "Collect (a template) is the folder of the job's tree that receives the new files found at the top of the sandbox; \".\" is the tree's root. If it is empty, a step that declares no outputs, or only Temp ones, uses STEP/INDEX. Any other step then collects nothing."}
        stdin: {type: string, description: "Stdin (a template) names a file in the sandbox, or an absolute path on the pilot's node, to read standard input from."}
        stdout: {type: string, description: "Stdout and Stderr (templates) are names in the job's tree that receive the whole stream, even if the task fails. They may be the same name."}
        stderr: {type: string}
        dir: {type: string, description: "Dir (a template) is an absolute folder on a shared file system to run in, instead of the sandbox."}
        container: {type: string, description: "Container is the Apptainer or Podman image to run in."}
        here: {type: boolean, description: "Here runs the tasks in Dir with the submitter's environment."}
        setup: {type: string, description: "Setup holds lines for a login shell, which run before the command and pass it what they export."}
        after: {type: array, items: {type: string}, description: "After names steps that must be wholly done first."}
        needs: {$ref: '#/components/schemas/Needs'}
        requirements: {type: string, description: "Requirements and Rank are ClassAd expressions: MY is the task, TARGET the pilot."}
        rank: {type: string}
        require_gpus: {type: string, description: "RequireGPUs is a ClassAd expression that each of a task's GPUs must meet: MY is the task, TARGET the device."}
        attributes: {type: object, additionalProperties: {type: string}, description: "Attributes are ClassAd expressions added to MY."}
        sites: {type: array, items: {type: string}, description: "Sites limits where the tasks run. Empty means anywhere."}
        priority: {type: integer, format: int64}
        retries: {type: integer, format: int64, description: "Retries is how often a task runs again after a failure of its own."}
        max_running: {type: integer, format: int64, description: "MaxRunning bounds how many tasks run at once; zero means no bound. Steps of one job that name the same Group are counted together."}
        group: {type: string}
        not_before: {type: string, format: date-time}
        adapt: {$ref: '#/components/schemas/Adapt'}
      required: [name]
    StepStatus:
      description: "StepStatus is a step's progress."
      type: object
      properties:
        name: {type: string}
        here: {type: boolean, description: "its tasks run in the submitter's folder"}
        tasks: {$ref: '#/components/schemas/Counts'}
        after: {type: array, items: {type: string}, description: "After names the steps that it waits for, wholly or by file."}
        growing: {type: boolean, description: "Growing says that the step may yet get more tasks."}
        items: {type: integer, format: int64, description: "Items counts those of a split step, and ItemsDone those in committed chunks."}
        items_done: {type: integer, format: int64}
        rate: {type: number, description: "Rate is its recent tasks per second; zero if it is not known."}
        failures: {type: array, items: {$ref: '#/components/schemas/Failure'}}
        unreturned: {type: array, items: {$ref: '#/components/schemas/Unreturned'}, description: "Unreturned holds the first ten names that its tasks left behind."}
        needs: {allOf: [{$ref: '#/components/schemas/Needs'}], description: "Needs is what each of its tasks asks for."}
        peak_memory_bytes: {type: integer, format: int64, description: "PeakMemoryBytes is the most that any of its ended attempts used."}
        peak_cpus: {type: number, description: "PeakCpus is the most cores that any of its ended attempts kept busy, as a mean over that attempt."}
      required: [name, tasks, rate]
    Storage:
      description: "Storage is a place that inputs are read from, and outputs perhaps written to. Its files are on the node that uses it, and secrets are read from them at each use."
      type: object
      properties:
        name: {type: string}
        url: {type: string, description: "URL is the prefix that it serves."}
        sites: {type: array, items: {type: string}, description: "Sites can reach it. Empty means all."}
        outputs: {type: boolean, description: "Outputs says that those sites' outputs go here."}
        token: {type: string, description: "Token is a bearer token, or the session token of temporary S3 keys."}
        token_file: {type: string}
        discover_token: {type: boolean, description: "DiscoverToken takes the bearer token from where WLCG Bearer Token Discovery finds it on the node."}
        cert_file: {type: string, description: "CertFile holds an X.509 client certificate and its chain. It also holds the key, as a proxy file does, unless KeyFile is set."}
        key_file: {type: string}
        discover_proxy: {type: boolean, description: "DiscoverProxy takes the client certificate from $X509_USER_PROXY or /tmp/x509up_uUID on the node."}
        ca_file: {type: string, description: "CAFile is a file or a folder of the certificates to trust besides the system's."}
        trusted_hosts: {type: array, items: {type: string}, description: "TrustedHosts (HOST or *.DOMAIN) get the credentials too when the server redirects to them."}
        endpoint: {type: string, description: "Endpoint is the http or https URL of an S3 service."}
        region: {type: string}
        access_key: {type: string}
        access_key_file: {type: string}
        secret_key: {type: string}
        secret_key_file: {type: string}
        commands: {allOf: [{$ref: '#/components/schemas/StorageCommands'}], description: "Commands serve any other scheme. Those for root:// may be left out."}
        env: {type: object, additionalProperties: {type: string}, description: "Env is added to the commands' environment."}
      required: [name, url]
    StorageCommands:
      description: "StorageCommands are argument lists, run with no shell. In them {url} and {path} stand for the file, and {to_url} and {to_path} for its new name."
      type: object
      properties:
        read: {type: array, items: {type: string}, description: "prints the file"}
        write: {type: array, items: {type: string}, description: "stores standard input, making folders"}
        rename: {type: array, items: {type: string}}
        delete: {type: array, items: {type: string}}
        exists: {type: array, items: {type: string}, description: "succeeds if the file is there"}
        not_found: {type: array, items: {type: string}, description: "NotFound and Denied are texts by which a failed command's standard error shows that another try will not help."}
        denied: {type: array, items: {type: string}}
      required: [read]
    Submission:
      description: "Submission is a job on its way to the queue."
      type: object
      properties:
        job: {$ref: '#/components/schemas/Job'}
        key: {type: string, description: "Key, if set, makes the queue ignore a later submission of this user's with the same key."}
        review: {type: boolean, description: "Review keeps the job's results provisional until they are accepted or rejected."}
      required: [job]
    Submitted:
      description: "Submitted names the job that a submission made, or had made before."
      type: object
      properties:
        id: {type: integer, format: int64}
        repeat: {type: boolean}
      required: [id]
    Suspicion:
      description: "Suspicion says that a pilot gets no tasks of some users for now, because their last ones failed on it."
      type: object
      properties:
        users: {type: array, items: {type: string}}
        until: {type: string, format: date-time}
      required: [users, until]
    TaskAttempt:
      description: "TaskAttempt is an attempt, with the task that it is of."
      type: object
      properties:
        task: {type: string, pattern: '^\d+/[^/]+/\d+$'}
        attempt: {type: integer, format: int64}
        end: {$ref: '#/components/schemas/End'}
        exit_code: {type: integer, format: int64, nullable: true}
        reason: {type: string}
        site: {type: string}
        pilot: {type: string}
        started: {type: string, format: date-time, nullable: true}
        finished: {type: string, format: date-time, nullable: true}
        cpu_s: {type: number}
        peak_memory_bytes: {type: integer, format: int64}
        host: {type: string, description: "Host is its pilot's. A pool of level 1 knows it only while that pilot lives."}
        stdout: {type: string, description: "Stdout and Stderr are the CIDs of its logs, if it printed anything."}
        stderr: {type: string}
        stopping: {type: boolean, description: "Stopping says that the queue has ended the attempt, and that its pilot has yet to deliver the logs."}
      required: [task, exit_code, reason, site, pilot, started, finished, host]
    TaskPage:
      description: "TaskPage is a page of tasks. Next is zero on the last."
      type: object
      properties:
        tasks: {type: array, items: {$ref: '#/components/schemas/TaskStatus'}}
        next: {type: integer, format: int64}
      required: [tasks]
    TaskState:
      description: "TaskState is where a task stands."
      type: string
      enum: ["waiting", "ready", "running", "held", "done", "failed", "cancelled"]
    TaskStatus:
      description: "TaskStatus is a task's state, with the particulars of its last attempt."
      type: object
      properties:
        id: {type: string, pattern: '^\d+/[^/]+/\d+$'}
        step: {type: string}
        index: {type: integer, format: int64}
        state: {$ref: '#/components/schemas/TaskState'}
        priority: {type: integer, format: int64}
        attempts: {type: integer, format: int64}
        attempt: {type: integer, format: int64}
        end: {$ref: '#/components/schemas/End'}
        exit_code: {type: integer, format: int64, nullable: true}
        reason: {type: string}
        site: {type: string}
        pilot: {type: string}
        started: {type: string, format: date-time, nullable: true}
        finished: {type: string, format: date-time, nullable: true}
        cpu_s: {type: number}
        peak_memory_bytes: {type: integer, format: int64}
        host: {type: string, description: "Host is its pilot's. A pool of level 1 knows it only while that pilot lives."}
        stdout: {type: string, description: "Stdout and Stderr are the CIDs of its logs, if it printed anything."}
        stderr: {type: string}
        stopping: {type: boolean, description: "Stopping says that the queue has ended the attempt, and that its pilot has yet to deliver the logs."}
        vars: {type: object, additionalProperties: {type: string}, description: "Vars holds its variables. For anyone but its owner, one that goes into the step's env has the value \"(hidden)\"."}
        argv: {type: array, items: {type: string}, description: "Argv is its program and arguments."}
        file: {type: string, description: "File is what a task of a step with Each works on, and Chunk what one of a split step does."}
        chunk: {$ref: '#/components/schemas/Range'}
        outputs: {type: array, items: {$ref: '#/components/schemas/File'}}
        checkpoint: {type: array, items: {$ref: '#/components/schemas/File'}, description: "Checkpoint holds the files from which its next attempt would start."}
        earlier: {type: array, items: {$ref: '#/components/schemas/Attempt'}, description: "Earlier holds the latest of the attempts before the last."}
      required: [id, step, index, state, priority, attempts, exit_code, reason, site, pilot, started, finished, host]
    Timeline:
      description: "Timeline holds up to 1,000 of the latest attempts of a job or a pilot, in the order of their starts."
      type: object
      properties:
        attempts: {type: array, items: {$ref: '#/components/schemas/TaskAttempt'}}
        partial: {type: boolean, description: "Partial says that there may be others."}
      required: [attempts]
    Unreturned:
      description: "Unreturned is a new file, folder or link that a task left in its sandbox and that was not returned."
      type: object
      properties:
        name: {type: string, description: "Name is its path in the sandbox. A folder's ends in a slash."}
        reason: {type: string, description: "Reason says why it could not be returned. It is empty if no output asked for it."}
      required: [name]
    Unserved:
      description: "Unserved is a factory's report that none of its sites' pilots could run a step."
      type: object
      properties:
        job: {type: integer, format: int64}
        step: {type: string}
        reason: {type: string}
      required: [job, step, reason]
    Usage:
      description: "Usage is what one job took at one site."
      type: object
      properties:
        user: {type: string}
        job: {type: integer, format: int64}
        site: {type: string}
        core_hours: {type: number}
        attempts: {type: integer, format: int64}
        failures: {type: integer, format: int64}
        read_bytes: {type: integer, format: int64, description: "ReadBytes were staged in; WrittenBytes were returned as outputs."}
        written_bytes: {type: integer, format: int64}
      required: [user, job, site, core_hours, attempts, failures, read_bytes, written_bytes]
    Wait:
      description: "Wait says why some tasks of one step are in the state that they are in."
      type: object
      properties:
        task: {type: string, pattern: '^\d+/[^/]+/\d+$', description: "Task is the first of them, and the one that Detail speaks of."}
        count: {type: integer, format: int64}
        state: {$ref: '#/components/schemas/TaskState'}
        cause: {$ref: '#/components/schemas/Cause'}
        detail: {type: string}
        class: {allOf: [{$ref: '#/components/schemas/Class'}], description: "If only a pilot is lacking, Class and Sites say which would do, and Behind what goes first."}
        sites: {type: array, items: {type: string}}
        behind: {$ref: '#/components/schemas/Behind'}
        unserved: {type: string, description: "Unserved is a factory's reason why none of its sites' pilots could run them."}
        problem: {type: string, description: "Problem is that of a site at which they could run. matcher.Explain sets it, and Detail holds it too."}
      required: [task, count, state, cause, detail]
