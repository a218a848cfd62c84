AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: shelfstream keeps library systems in step. A pipeline exists only when its upstream URL is set.

# Repeated parts are written once with a YAML anchor (&name), and used again with an alias (*name) or a merge (<<: *name).
# SAM expands them before CloudFormation sees the template.
Metadata: {cfn-lint: {config: {ignore_checks: [W1100]}}}

Parameters:
  Architecture:
    Description: The processor that the binaries were built for.
    Type: String
    Default: arm64
    AllowedValues: [arm64, x86_64]
  OidcIssuer:
    Description: An OIDC issuer whose JWTs the HTTP services accept, besides the stack's own token.
    <<: &url {Type: String, Default: "", AllowedPattern: '^(https?://\S+)?$'}
  OidcAudience:
    Description: The audience that those JWTs must name.
    Type: String
    Default: ""
  ServiceConcurrency:
    Description: Reserved concurrency of each HTTP service, which is also its limit. A new account has none to reserve.
    Type: Number
    Default: 0
    MinValue: 0
  StreamShards:
    Description: Shards in each stream that the stack creates.
    Type: Number
    Default: 1
    MinValue: 1
  StreamRetentionDays:
    Description: How long a stream keeps records. Let the streams drain before you lower it, or older records are lost.
    Type: String
    Default: "7"
    AllowedValues: ["1", "7"]
  PartialBatchResponses:
    Description: Turn off for an emulator whose Kinesis mapping ignores batchItemFailures.
    <<: &onByDefault {Type: String, Default: "true", AllowedValues: ["true", "false"]}
  FunctionUrlBase:
    Description: For an emulator that serves a function URL at this address followed by the URL's id.
    <<: *url
  LogRetentionDays:
    Description: How long the functions' logs are kept.
    Type: Number
    Default: 30
    AllowedValues: [1, 3, 5, 7, 14, 30, 60, 90, 120, 150, 180, 365, 400, 545, 731, 1096, 1827, 2192, 2557, 2922, 3288, 3653]
  AlarmEmail:
    Description: An address to send alarms to. AWS first asks it to confirm.
    Type: String
    Default: ""
    AllowedPattern: ^([^\s@]+@[^\s@]+)?$
  DetailedMetrics:
    Description: Metrics for each function and stream mapping, and the dashboard. The alarms work without them.
    <<: *onByDefault
  VpcSubnetIds:
    Description: Private subnets for the functions, separated by commas. They need a route through a NAT gateway.
    Type: String
    Default: ""
    AllowedPattern: ^(subnet-[0-9a-f]+(,subnet-[0-9a-f]+){0,15})?$
  VpcSecurityGroupIds:
    Description: The functions' security groups in that VPC, separated by commas.
    Type: String
    Default: ""
    AllowedPattern: ^(sg-[0-9a-f]+(,sg-[0-9a-f]+){0,4})?$
  PermissionsBoundaryArn:
    Description: A managed policy to set as the permissions boundary of every role.
    <<: &arn {Type: String, Default: "", AllowedPattern: '^(arn:\S+)?$'}

  SierraUrl:
    Description: Sierra's REST API, with its version, such as https://HOST/iii/sierra-api/v6/.
    <<: *url
  SierraSecretName:
    Description: The secret that holds Sierra's API key and secret.
    Type: String
    Default: shelfstream/sierra
  SierraUpdateSchedule:
    Description: How often to look for edits.
    <<: &schedule
      Type: String
      AllowedPattern: ^(rate\((1 (minute|hour|day)|([2-9]|[1-9]\d+) (minutes|hours|days))\)|cron\(\S+( +\S+){5}\))$
      ConstraintDescription: must be like rate(1 minute), rate(5 minutes) or cron(0 3 * * ? *). SAM needs quotes around it.
    Default: rate(1 minute)
  SierraDeleteSchedule:
    Description: How often to look for deletions.
    <<: *schedule
    Default: rate(5 minutes)
  SierraLagSeconds:
    Description: How far behind Sierra's clock a window ends.
    Type: Number
    Default: 30
    MinValue: 1
    MaxValue: 3600
  SierraOverlapSeconds:
    Description: How far a window reaches back into the one before.
    Type: Number
    Default: 600
    MinValue: 0
    MaxValue: 86400
  SierraPageSize:
    Description: Ids on a page of the poller.
    Type: Number
    Default: 2000
    MinValue: 1
    MaxValue: 2000
  SierraIdsPerCall:
    Description: The most records that a retriever asks Sierra for in one call.
    Type: Number
    Default: 250
    MinValue: 1
    MaxValue: 250
  SierraTimeoutSeconds:
    Description: How long Sierra may take over a call. A function lasts 300 seconds, and a second call must fit.
    Type: Number
    Default: 60
    MinValue: 1
    MaxValue: 120
  RetrieverBatchSize:
    Description: The most ids that one invocation of a retriever is given.
    <<: &batchSize {Type: Number, MinValue: 1, MaxValue: 10000}
    Default: 1000
  PosterBatchSize:
    Description: The most records that one invocation of a poster is given.
    <<: *batchSize
    Default: 200
  PostMaxRecords:
    Description: The most records in one request to the Bib/Item service.
    Type: Number
    Default: 200
    MinValue: 1
    MaxValue: 500
  PostMaxBytes:
    Description: The most bytes in such a request, unless it has one record.
    Type: Number
    Default: 2097152
    MinValue: 1024
    MaxValue: 4194304
  PostTimeoutSeconds:
    Description: How long the service may take over it. Keep it above the service's own limit, which is 60 for ours.
    Type: Number
    Default: 70
    MinValue: 1
    MaxValue: 135
  SierraCallsInFlight:
    Description: Concurrent calls to Sierra, for each shard of each id stream.
    Type: Number
    Default: 2
    MinValue: 1
    MaxValue: 16
  NyplSource:
    Description: The nyplSource of this Sierra's records.
    Type: String
    Default: sierra-nypl
  DropPatronNumbers:
    Description: Leave out item fixed fields 66 and 67.
    <<: &offByDefault {Type: String, Default: "false", AllowedValues: ["true", "false"]}
  RunPoller:
    Description: Turn off while an existing installation's poller still does this stage.
    <<: *onByDefault
  RunRetriever:
    Description: Turn off while an existing installation's retriever still does this stage.
    <<: *onByDefault
  RunPoster:
    Description: Turn off while an existing installation's poster still does this stage.
    <<: *onByDefault
  RetrieverStartTime:
    Description: For taking over a stream, the Unix time in seconds to read ids from. Set it while RunRetriever is still false.
    <<: &unixTime {Type: String, Default: "", AllowedPattern: '^(\d{10})?$'}
  PosterStartTime:
    Description: For taking over a stream, the Unix time in seconds to read records from. Set it while RunPoster is still false.
    <<: *unixTime
  ExistingServiceUrl:
    Description: An existing Bib/Item service to post to, such as https://HOST/api/v0.1. Ours is then left out.
    <<: *url
  ExistingServiceTokenUrl:
    Description: Its OAuth token endpoint, such as https://HOST/oauth/token.
    <<: *url
  ExistingServiceSecretName:
    Description: The secret that holds its OAuth key and secret.
    Type: String
    Default: shelfstream/bib-service
  BibIdStreamName:
    Description: An existing stream for bib ids. By default the stack creates SierraBibRetriever-STACK.
    Type: String
    Default: ""
  ItemIdStreamName:
    Description: An existing stream for item ids. By default the stack creates SierraItemRetriever-STACK.
    Type: String
    Default: ""
  BibRecordStreamName:
    Description: An existing stream for retrieved bibs. By default the stack creates BibPostRequest-STACK.
    Type: String
    Default: ""
  ItemRecordStreamName:
    Description: An existing stream for retrieved items. By default the stack creates ItemPostRequest-STACK.
    Type: String
    Default: ""
  CreateBibStream:
    Description: Turn off if nothing reads Bib-STACK. That deletes the stream, if it exists.
    <<: *onByDefault
  BibStreamName:
    Description: An existing stream for stored bibs. By default the stack creates Bib-STACK.
    Type: String
    Default: ""
  CreateItemStream:
    Description: Turn off if nothing reads Item-STACK. That deletes the stream, if it exists.
    <<: *onByDefault
  ItemStreamName:
    Description: An existing stream for stored items. By default the stack creates Item-STACK.
    Type: String
    Default: ""
  CreateBibBulkStream:
    Description: Turn off if nothing reads BibBulk-STACK. That deletes the stream, if it exists.
    <<: *onByDefault
  BibBulkStreamName:
    Description: An existing stream for replayed bibs. By default the stack creates BibBulk-STACK.
    Type: String
    Default: ""
  CreateItemBulkStream:
    Description: Turn off if nothing reads ItemBulk-STACK. That deletes the stream, if it exists.
    <<: *onByDefault
  ItemBulkStreamName:
    Description: An existing stream for replayed items. By default the stack creates ItemBulk-STACK.
    Type: String
    Default: ""
  CatalogUrlPrefix:
    Description: Where an item's catalog-redirect leads, such as https://HOST/hold/request.
    Type: String
    Default: ""
    AllowedPattern: ^(https?://[^\s?#]+)?$

  GokbUrl:
    Description: A GOKb server, such as https://HOST. The bootstrap file can name it as ${GOKB_URL}.
    <<: *url
  PushKbUrl:
    Description: The address that FOLIO is told to call back, if not the PushKB API's own function URL.
    <<: *url
  IngestSchedule:
    Description: How often to read GOKb. Keep it under the 15 minutes for which GOKb keeps a scroll.
    <<: *schedule
    Default: rate(10 minutes)
  GokbPageSize:
    Description: Records on a page of a scroll.
    Type: Number
    Default: 1000
    MinValue: 1
    MaxValue: 5000
  GokbTimeoutSeconds:
    Description: How long GOKb may take over a page.
    Type: Number
    Default: 120
    MinValue: 1
    MaxValue: 600
  GokbOverlapSeconds:
    Description: How far each pass reaches back, for records that GOKb indexed late.
    Type: Number
    Default: 1800
    MinValue: 0
    MaxValue: 2592000
  GokbFullReadDays:
    Description: How often to compare all of GOKb with the cache. 0 is never.
    Type: Number
    Default: 7
    MinValue: 0
    MaxValue: 3650
  PushSchedule:
    Description: How often to push.
    <<: *schedule
    Default: rate(1 minute)
  PushChunkSize:
    Description: Records in a request to FOLIO.
    Type: Number
    Default: 1000
    MinValue: 1
    MaxValue: 5000
  PushTimeoutSeconds:
    Description: How long a push invocation lasts. A crashed one keeps its tenants for this long plus FolioTimeoutSeconds.
    Type: Number
    Default: 900
    MinValue: 10
    MaxValue: 900
  FolioTimeoutSeconds:
    Description: How long FOLIO may take over a request. At most half of PushTimeoutSeconds is sensible.
    Type: Number
    Default: 300
    MinValue: 1
    MaxValue: 800

  RenewalsFolioUrl:
    Description: The FOLIO gateway that batch renewals go to, such as https://HOST.
    <<: *url
  RenewalsTenants:
    Description: The tenants that may renew in batches, separated by commas.
    Type: String
    Default: ""
    AllowedPattern: ^([\w-]+(, ?[\w-]+)*)?$
  RenewalsSecretPrefix:
    Description: Followed by a tenant's id, the secret that holds its service account's user name and password.
    Type: String
    Default: shelfstream/renewals/
    MinLength: 1
  RenewalsConcurrency:
    Description: Renewals in flight for each tenant, across all its jobs.
    Type: Number
    Default: 4
    MinValue: 1
    MaxValue: 32
  RenewalsGroupSize:
    Description: Entries that are checked, sent and confirmed together.
    Type: Number
    Default: 50
    MinValue: 1
    MaxValue: 500
  RenewalsDirectEntries:
    Description: The largest batch that is answered directly.
    Type: Number
    Default: 50
    MinValue: 0
    MaxValue: 100
  RenewalsCallSeconds:
    Description: How long FOLIO may take over a renewal. Keep it above the gateway's own limit, which is 60 on Eureka.
    Type: Number
    Default: 65
    MinValue: 1
    MaxValue: 90
  RenewalsReadSeconds:
    Description: How long FOLIO may take over a look-up.
    Type: Number
    Default: 20
    MinValue: 1
    MaxValue: 30
  RenewalsSettleSeconds:
    Description: How long a renewal in doubt is given to show in the loan.
    Type: Number
    Default: 120
    MinValue: 1
    MaxValue: 1800
  RenewalsWorkerSeconds:
    Description: How long a worker lasts, and so how long a crashed one holds up its tenants. At least twice RenewalsCallSeconds.
    Type: Number
    Default: 300
    MinValue: 10
    MaxValue: 900
  RenewalsJobDays:
    Description: How long a job, its results and its idempotency key are kept.
    Type: Number
    Default: 7
    MinValue: 2
    MaxValue: 90

  FedoraUrl:
    Description: Fedora's REST root, such as https://HOST/fcrepo/rest.
    <<: *url
  FedoraSecretName:
    Description: The secret that holds the username and password of Fedora's administrator.
    Type: String
    Default: shelfstream/fedora
  FedoraGatewayUrl:
    Description: The REST root on fin's gateway, which runs the transforms. By default, FedoraUrl.
    <<: *url
  FedoraGatewayTokenUrl:
    Description: The OIDC token endpoint for the gateway. Without one, the gateway gets Fedora's credentials.
    <<: *url
  FedoraGatewaySecretName:
    Description: The secret that holds the client and the account for that endpoint.
    Type: String
    Default: shelfstream/fedora-gateway
  FedoraCallsInFlight:
    Description: Paths looked at concurrently, for each shard.
    Type: Number
    Default: 16
    MinValue: 1
    MaxValue: 64
  FedoraTimeoutSeconds:
    Description: How long Fedora or its gateway may take over a request.
    Type: Number
    Default: 30
    MinValue: 1
    MaxValue: 45
  DbSyncWorkerBatchSize:
    Description: The most paths that one invocation of the worker is given.
    <<: *batchSize
    Default: 500
  SearchUrl:
    Description: OpenSearch or Elasticsearch, such as https://HOST. Needed with FedoraUrl.
    <<: *url
  SearchAuth:
    Description: How to log in to it.
    Type: String
    Default: basic
    AllowedValues: [basic, sigv4, none]
  SearchSecretName:
    Description: For basic, the secret that holds the username and password.
    Type: String
    Default: shelfstream/search
  SearchDomainArn:
    Description: For sigv4, the Amazon OpenSearch Service domain.
    <<: *arn
  SearchTimeoutSeconds:
    Description: How long the search server may take over a request.
    Type: Number
    Default: 30
    MinValue: 1
    MaxValue: 45
  SearchBulkDocuments:
    Description: The most documents in one bulk request to it.
    Type: Number
    Default: 100
    MinValue: 1
    MaxValue: 1000
  ReindexSchedule:
    Description: How often errors are retried and reindex jobs are taken up.
    <<: *schedule
    Default: rate(1 minute)
  BrokerBatchSize:
    Description: The most events that one invocation is given from a broker.
    <<: *batchSize
    Default: 500
  ActiveMqBrokerArn:
    Description: An Amazon MQ for ActiveMQ broker to read Fedora's events from.
    <<: *arn
  ActiveMqQueue:
    Description: Its queue. Lambda cannot read a topic.
    Type: String
    Default: dbsync
  ActiveMqSecretArn:
    Description: The secret that holds its username and password.
    <<: *arn
  RabbitMqBrokerArn:
    Description: An Amazon MQ for RabbitMQ broker to read Fedora's events from.
    <<: *arn
  RabbitMqQueue:
    Description: Its queue.
    Type: String
    Default: dbsync
  RabbitMqVirtualHost:
    Description: The queue's virtual host.
    Type: String
    Default: /
  RabbitMqSecretArn:
    Description: The secret that holds its username and password.
    <<: *arn

  SudocUrl:
    Description: Where onlineId2ppn, printId2ppn, doi2ppn and dat2ppn are, such as https://HOST/services.
    <<: *url
  SudocRecordsUrl:
    Description: Where PPN.xml is, such as https://HOST. Required with SudocUrl.
    <<: *url
  SudocConnections:
    Description: Concurrent requests to Sudoc for files, across all shards.
    Type: Number
    Default: 15
    MinValue: 1
    MaxValue: 100
  KbartMatcherBatchSize:
    Description: The most lines that one invocation of the matcher is given.
    <<: *batchSize
    Default: 500
  KbartBatchLines:
    Description: The most lines that the intake and the publisher send between two checkpoints.
    Type: Number
    Default: 500
    MinValue: 1
    MaxValue: 500
  SudocTimeoutSeconds:
    Description: How long Sudoc may take over one of the matcher's requests.
    Type: Number
    Default: 10
    MinValue: 1
    MaxValue: 30
  BestPpnConnections:
    Description: Concurrent requests to Sudoc for the bestPpn service, across all callers.
    Type: Number
    Default: 4
    MinValue: 1
    MaxValue: 100
  BestPpnPublic:
    Description: Let anyone call the bestPpn service without a bearer.
    <<: *offByDefault
  KbartStrict:
    Description: Apply ABES's own checks to uploaded files, and refuse what it refuses.
    <<: *offByDefault
  KbartReusePpns:
    Description: Give a line the PPN that it had in the package's previous version, without scoring it.
    <<: *offByDefault
  KbartStallSeconds:
    Description: How long a file may make no progress before a notice says so.
    Type: Number
    Default: 1800
    MinValue: 60
    MaxValue: 604800
  KbartFirstPackageId:
    Description: The lowest ID_PROVIDER_PACKAGE to give out. Set it above those that BACON has.
    Type: Number
    Default: 1
    MinValue: 1
    MaxValue: 2147483647
  KbartConnectSchemaId:
    Description: The schema id in front of each LigneKbartConnect, unless there is a registry.
    Type: Number
    Default: 1
    MinValue: 0
    MaxValue: 2147483647
  KbartImprimeSchemaId:
    Description: The schema id in front of each LigneKbartImprime, unless there is a registry.
    Type: Number
    Default: 2
    MinValue: 0
    MaxValue: 2147483647
  KbartSchemaRegistryUrl:
    Description: A Confluent schema registry to look those ids up in.
    <<: *url
  CreateKbartWithPpnStream:
    Description: Turn off if nothing reads KbartWithPpn-STACK. That deletes the stream, if it exists.
    <<: *onByDefault
  KbartWithPpnStreamName:
    Description: An existing stream for scored lines. By default the stack creates KbartWithPpn-STACK.
    Type: String
    Default: ""
  CreateKbartFromPrintStream:
    Description: Turn off if nothing reads KbartFromPrint-STACK. That deletes the stream, if it exists.
    <<: *onByDefault
  KbartFromPrintStreamName:
    Description: An existing stream for monographs with only a print record. By default the stack creates KbartFromPrint-STACK.
    Type: String
    Default: ""
  CreateKbartFromNothingStream:
    Description: Turn off if nothing reads KbartFromNothing-STACK. That deletes the stream, if it exists.
    <<: *onByDefault
  KbartFromNothingStreamName:
    Description: An existing stream for monographs with no record. By default the stack creates KbartFromNothing-STACK.
    Type: String
    Default: ""
  CreateKbartBypassStream:
    Description: Turn off if nothing reads KbartBypass-STACK. That deletes the stream, if it exists.
    <<: *onByDefault
  KbartBypassStreamName:
    Description: An existing stream for bypassed lines. By default the stack creates KbartBypass-STACK.
    Type: String
    Default: ""

Rules:
  SomePipelineIsSet:
    Assertions:
      - Assert: !Or
          - !Not [!Equals [!Ref SierraUrl, ""]]
          - !Not [!Equals [!Ref GokbUrl, ""]]
          - !Not [!Equals [!Ref SudocUrl, ""]]
          - !Not [!Equals [!Ref FedoraUrl, ""]]
          - !Not [!Equals [!Ref RenewalsFolioUrl, ""]]
        AssertDescription: Set SierraUrl, GokbUrl, SudocUrl, FedoraUrl or RenewalsFolioUrl. `shelfstream init` does that.
  SubnetsHaveSecurityGroups:
    RuleCondition: !Not [!Equals [!Ref VpcSubnetIds, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref VpcSecurityGroupIds, ""]]
        AssertDescription: VpcSubnetIds needs VpcSecurityGroupIds.
  SecurityGroupsHaveSubnets:
    RuleCondition: !Not [!Equals [!Ref VpcSecurityGroupIds, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref VpcSubnetIds, ""]]
        AssertDescription: VpcSecurityGroupIds needs VpcSubnetIds.
  IssuerHasAnAudience:
    RuleCondition: !Not [!Equals [!Ref OidcIssuer, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref OidcAudience, ""]]
        AssertDescription: OidcIssuer needs OidcAudience.
  SudocHasRecords:
    RuleCondition: !Not [!Equals [!Ref SudocUrl, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref SudocRecordsUrl, ""]]
        AssertDescription: SudocRecordsUrl must be set together with SudocUrl.
  RenewalsNeedATenant:
    RuleCondition: !Not [!Equals [!Ref RenewalsFolioUrl, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref RenewalsTenants, ""]]
        AssertDescription: RenewalsFolioUrl needs RenewalsTenants.
  DbSyncHasAnIndex:
    RuleCondition: !Not [!Equals [!Ref FedoraUrl, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref SearchUrl, ""]]
        AssertDescription: FedoraUrl needs SearchUrl.
  SigningHasADomain:
    RuleCondition: !Equals [!Ref SearchAuth, sigv4]
    Assertions:
      - Assert: !Not [!Equals [!Ref SearchDomainArn, ""]]
        AssertDescription: sigv4 needs SearchDomainArn.
  ActiveMqHasASecret:
    RuleCondition: !Not [!Equals [!Ref ActiveMqBrokerArn, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref ActiveMqSecretArn, ""]]
        AssertDescription: ActiveMqBrokerArn needs ActiveMqSecretArn.
  RabbitMqHasASecret:
    RuleCondition: !Not [!Equals [!Ref RabbitMqBrokerArn, ""]]
    Assertions:
      - Assert: !Not [!Equals [!Ref RabbitMqSecretArn, ""]]
        AssertDescription: RabbitMqBrokerArn needs RabbitMqSecretArn.

Conditions:
  Sierra: !Not [!Equals [!Ref SierraUrl, ""]]
  Catalog: !And [!Condition Sierra, !Equals [!Ref ExistingServiceUrl, ""]]
  PushKb: !Not [!Equals [!Ref GokbUrl, ""]]
  OverridesPushKbUrl: !Not [!Equals [!Ref PushKbUrl, ""]]
  DbSync: !Not [!Equals [!Ref FedoraUrl, ""]]
  ReadsActiveMq: !And
    [!Condition DbSync, !Not [!Equals [!Ref ActiveMqBrokerArn, ""]], !Not [!Equals [!Ref ActiveMqSecretArn, ""]]]
  ReadsRabbitMq: !And
    [!Condition DbSync, !Not [!Equals [!Ref RabbitMqBrokerArn, ""]], !Not [!Equals [!Ref RabbitMqSecretArn, ""]]]
  ReadsBroker: !Or [!Condition ReadsActiveMq, !Condition ReadsRabbitMq]
  LogsInToGateway: !Not [!Equals [!Ref FedoraGatewayTokenUrl, ""]]
  LogsInToSearch: !Equals [!Ref SearchAuth, basic]
  SignsSearch: !Equals [!Ref SearchAuth, sigv4]
  Kbart: !Not [!Equals [!Ref SudocUrl, ""]]
  AnyPipeline: !Or [!Condition Sierra, !Condition PushKb, !Condition DbSync, !Condition Kbart, !Condition Renewals]
  AnyStream: !Or [!Condition Sierra, !Condition DbSync, !Condition Kbart]
  AnyParking: !Or [!Condition AnyStream, !Condition PushKb]
  Renewals: !Not [!Equals [!Ref RenewalsFolioUrl, ""]]
  Emulated: !Not [!Equals [!Ref FunctionUrlBase, ""]]
  ReservesConcurrency: !Not [!Equals [!Ref ServiceConcurrency, "0"]]
  KeepsAWeek: !Equals [!Ref StreamRetentionDays, "7"]
  # An existing stream is taken to keep only a day, as Kinesis does by default.
  KeepsBibIdStreamAWeek: !And [!Condition KeepsAWeek, !Condition CreatesBibIdStream]
  KeepsBibRecordStreamAWeek: !And [!Condition KeepsAWeek, !Condition CreatesBibRecordStream]
  KeepsItemIdStreamAWeek: !And [!Condition KeepsAWeek, !Condition CreatesItemIdStream]
  KeepsItemRecordStreamAWeek: !And [!Condition KeepsAWeek, !Condition CreatesItemRecordStream]
  SierraKeepsAWeek: !And
    [!Condition KeepsBibIdStreamAWeek, !Condition KeepsBibRecordStreamAWeek,
     !Condition KeepsItemIdStreamAWeek, !Condition KeepsItemRecordStreamAWeek]
  RepliesPartially: !Equals [!Ref PartialBatchResponses, "true"]
  Polls: !Equals [!Ref RunPoller, "true"]
  Retrieves: !Equals [!Ref RunRetriever, "true"]
  RetrieverStartsAtATime: !Not [!Equals [!Ref RetrieverStartTime, ""]]
  PosterStartsAtATime: !Not [!Equals [!Ref PosterStartTime, ""]]
  # A mapping's start cannot be changed, and Lambda refuses a second mapping beside the first. So a stage with a start
  # time gets its mapping only when it is turned on.
  MapsRetrievers: !And [!Condition Sierra, !Or [!Condition Retrieves, !Not [!Condition RetrieverStartsAtATime]]]
  MapsPosters: !And [!Condition Sierra, !Or [!Equals [!Ref RunPoster, "true"], !Not [!Condition PosterStartsAtATime]]]
  JoinsVpc: !And [!Not [!Equals [!Ref VpcSubnetIds, ""]], !Not [!Equals [!Ref VpcSecurityGroupIds, ""]]]
  HasBoundary: !Not [!Equals [!Ref PermissionsBoundaryArn, ""]]
  Detailed: !Equals [!Ref DetailedMetrics, "true"]
  DrawsDashboard: !And [!Condition AnyPipeline, !Condition Detailed]
  CreatesBibIdStream: !And [!Condition Sierra, !Equals [!Ref BibIdStreamName, ""]]
  CreatesItemIdStream: !And [!Condition Sierra, !Equals [!Ref ItemIdStreamName, ""]]
  CreatesBibRecordStream: !And [!Condition Sierra, !Equals [!Ref BibRecordStreamName, ""]]
  CreatesItemRecordStream: !And [!Condition Sierra, !Equals [!Ref ItemRecordStreamName, ""]]
  CreatesBibStream: !And [!Condition Catalog, !Equals [!Ref BibStreamName, ""], !Equals [!Ref CreateBibStream, "true"]]
  CreatesItemStream: !And [!Condition Catalog, !Equals [!Ref ItemStreamName, ""], !Equals [!Ref CreateItemStream, "true"]]
  CreatesBibBulkStream: !And [!Condition Catalog, !Equals [!Ref BibBulkStreamName, ""], !Equals [!Ref CreateBibBulkStream, "true"]]
  CreatesItemBulkStream: !And [!Condition Catalog, !Equals [!Ref ItemBulkStreamName, ""], !Equals [!Ref CreateItemBulkStream, "true"]]
  CreatesKbartWithPpnStream: !And [!Condition Kbart, !Equals [!Ref KbartWithPpnStreamName, ""], !Equals [!Ref CreateKbartWithPpnStream, "true"]]
  CreatesKbartFromPrintStream: !And [!Condition Kbart, !Equals [!Ref KbartFromPrintStreamName, ""], !Equals [!Ref CreateKbartFromPrintStream, "true"]]
  CreatesKbartFromNothingStream: !And [!Condition Kbart, !Equals [!Ref KbartFromNothingStreamName, ""], !Equals [!Ref CreateKbartFromNothingStream, "true"]]
  CreatesKbartBypassStream: !And [!Condition Kbart, !Equals [!Ref KbartBypassStreamName, ""], !Equals [!Ref CreateKbartBypassStream, "true"]]
  MailsAlarms: !And [!Condition AnyPipeline, !Not [!Equals [!Ref AlarmEmail, ""]]]
  # MiniStack refuses an alarm that uses metric math.
  WatchesSierra: !And [!Condition Sierra, !Not [!Condition Emulated]]
  WatchesCatalog: !And [!Condition Catalog, !Not [!Condition Emulated]]
  WatchesPushKb: !And [!Condition PushKb, !Not [!Condition Emulated]]
  WatchesKbart: !And [!Condition Kbart, !Not [!Condition Emulated]]
  WatchesDbSync: !And [!Condition DbSync, !Not [!Condition Emulated]]
  WatchesRenewals: !And [!Condition Renewals, !Not [!Condition Emulated]]
  WatchesActiveMq: !And [!Condition ReadsActiveMq, !Not [!Condition Emulated]]
  WatchesRabbitMq: !And [!Condition ReadsRabbitMq, !Not [!Condition Emulated]]
  WatchesPoller: !And [!Condition Sierra, !Condition Polls]

Globals:
  Function:
    Runtime: provided.al2023
    # One binary serves every function, and picks its handler by the function's name after the stack's.
    CodeUri: functions/lambda
    Handler: bootstrap
    Architectures: [!Ref Architecture]
    MemorySize: 256
    Timeout: 300
    PermissionsBoundary: !If [HasBoundary, !Ref PermissionsBoundaryArn, !Ref AWS::NoValue]
    VpcConfig: !If
      - JoinsVpc
      - {SubnetIds: !Split [",", !Ref VpcSubnetIds], SecurityGroupIds: !Split [",", !Ref VpcSecurityGroupIds]}
      - !Ref AWS::NoValue
    # As text, Lambda passes each line on as it was written. A log stream's name holds its function's.
    LoggingConfig: {LogFormat: Text, LogGroup: !Ref LogGroup}
    Environment:
      Variables:
        AWS_EC2_METADATA_DISABLED: "true"
        STACK: !Ref AWS::StackName
        DETAILED_METRICS: !Ref DetailedMetrics

Resources:
  # Records and parked payloads that are too large for a table.
  Bucket:
    Type: AWS::S3::Bucket
    Condition: AnyPipeline
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      <<: &private
        BucketEncryption:
          ServerSideEncryptionConfiguration: [{ServerSideEncryptionByDefault: {SSEAlgorithm: AES256}}]
        PublicAccessBlockConfiguration:
          {BlockPublicAcls: true, BlockPublicPolicy: true, IgnorePublicAcls: true, RestrictPublicBuckets: true}

  # Whole batches that a mapping gave up on, shortly before the stream would have dropped them.
  SpillBucket:
    Type: AWS::S3::Bucket
    Condition: AnyStream
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      <<: *private

  ApiToken:
    Type: AWS::SecretsManager::Secret
    Condition: AnyPipeline
    Properties:
      Name: !Sub ${AWS::StackName}/apiToken
      Description: The bearer that the stack's HTTP services accept.
      GenerateSecretString:
        PasswordLength: 48
        # Spelt out, since MiniStack ignores ExcludePunctuation.
        ExcludeCharacters: '!"#$%&''()*+,-./:;<=>?@[\]^_`{|}~'

  # ---- Sierra ----

  SierraTable:
    Type: AWS::DynamoDB::Table
    Condition: Sierra
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      <<: &table
        BillingMode: PAY_PER_REQUEST
        SSESpecification: {SSEEnabled: true}
        PointInTimeRecoverySpecification: {PointInTimeRecoveryEnabled: true}
        TimeToLiveSpecification: {AttributeName: expires, Enabled: true}
        KeySchema: [{AttributeName: pk, KeyType: HASH}, {AttributeName: sk, KeyType: RANGE}]
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}

  # Kinesis creates at most five streams at once. So they form five chains, in each of which a stream waits for the one
  # before it. A tag does that, since DependsOn cannot name a stream that is left out.
  BibIdStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesBibIdStream
    Properties:
      Name: !Sub SierraBibRetriever-${AWS::StackName}
      <<: &stream
        StreamModeDetails: {StreamMode: PROVISIONED}
        ShardCount: !Ref StreamShards
        RetentionPeriodHours: !If [KeepsAWeek, 168, 24]
        StreamEncryption: {EncryptionType: KMS, KeyId: alias/aws/kinesis}

  ItemIdStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesItemIdStream
    Properties:
      Name: !Sub SierraItemRetriever-${AWS::StackName}
      <<: *stream

  BibRecordStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesBibRecordStream
    Properties:
      Name: !Sub BibPostRequest-${AWS::StackName}
      <<: *stream

  ItemRecordStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesItemRecordStream
    Properties:
      Name: !Sub ItemPostRequest-${AWS::StackName}
      <<: *stream

  BibStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesBibStream
    Properties:
      Name: !Sub Bib-${AWS::StackName}
      <<: *stream
      Tags: [{Key: CreatedAfter, Value: !If [CreatesBibIdStream, !Ref BibIdStream, none]}]

  ItemStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesItemStream
    Properties:
      Name: !Sub Item-${AWS::StackName}
      <<: *stream
      Tags: [{Key: CreatedAfter, Value: !If [CreatesItemIdStream, !Ref ItemIdStream, none]}]

  BibBulkStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesBibBulkStream
    Properties:
      Name: !Sub BibBulk-${AWS::StackName}
      <<: *stream
      Tags: [{Key: CreatedAfter, Value: !If [CreatesBibRecordStream, !Ref BibRecordStream, none]}]

  ItemBulkStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesItemBulkStream
    Properties:
      Name: !Sub ItemBulk-${AWS::StackName}
      <<: *stream
      Tags: [{Key: CreatedAfter, Value: !If [CreatesItemRecordStream, !Ref ItemRecordStream, none]}]

  Poller:
    Type: AWS::Serverless::Function
    Condition: Sierra
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-sierra-poller
      EventInvokeConfig: {MaximumRetryAttempts: 0}
      Events:
        Updates:
          Type: Schedule
          Properties:
            Schedule: !Ref SierraUpdateSchedule
            Input: '{"change": "updates"}'
            State: !If [Polls, ENABLED, DISABLED]
        Deletes:
          Type: Schedule
          Properties:
            Schedule: !Ref SierraDeleteSchedule
            Input: '{"change": "deletes"}'
            State: !If [Polls, ENABLED, DISABLED]
      Environment:
        Variables:
          TABLE: !Ref SierraTable
          SIERRA_URL: !Ref SierraUrl
          SIERRA_SECRET: !Ref SierraSecretName
          SIERRA_TIMEOUT_SECONDS: !Ref SierraTimeoutSeconds
          BIB_ID_STREAM: !If [CreatesBibIdStream, !Ref BibIdStream, !Ref BibIdStreamName]
          ITEM_ID_STREAM: !If [CreatesItemIdStream, !Ref ItemIdStream, !Ref ItemIdStreamName]
          LAG_SECONDS: !Ref SierraLagSeconds
          OVERLAP_SECONDS: !Ref SierraOverlapSeconds
          PAGE_SIZE: !Ref SierraPageSize
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            # SAM gives every role the rights to join a VPC, in one or not. This leaves them to Lambda, and keeps them from our code.
            - &noEc2 {Effect: Deny, Action: "ec2:*", Resource: "*", Condition: {ArnLike: {"lambda:SourceFunctionArn": "arn:*:lambda:*:*:function:*"}}}
            - &useSierraTable
              Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:Query, dynamodb:BatchWriteItem]
              Resource: !GetAtt SierraTable.Arn
            - &parkSierraRecords
              Effect: Allow
              Action: s3:PutObject
              Resource: !Sub ${Bucket.Arn}/sierra/parked/*
            - Effect: Allow
              Action: kinesis:PutRecords
              Resource:
                - &bibIdArn !Sub
                  - &streamArn arn:${AWS::Partition}:kinesis:${AWS::Region}:${AWS::AccountId}:stream/${Name}
                  - Name: !If [CreatesBibIdStream, !Ref BibIdStream, !Ref BibIdStreamName]
                - &itemIdArn !Sub [*streamArn, {Name: !If [CreatesItemIdStream, !Ref ItemIdStream, !Ref ItemIdStreamName]}]
            - &readSierraSecret
              Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${SierraSecretName}-??????

  BibRetriever:
    Type: AWS::Serverless::Function
    Condition: Sierra
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-sierra-bib-retriever
      Environment:
        Variables:
          STAGE_ENABLED: !Ref RunRetriever
          RESOURCE: bibs
          PARTIAL_BATCH_RESPONSES: !Ref PartialBatchResponses
          TABLE: !Ref SierraTable
          SIERRA_URL: !Ref SierraUrl
          SIERRA_SECRET: !Ref SierraSecretName
          SIERRA_TIMEOUT_SECONDS: !Ref SierraTimeoutSeconds
          # For retries and repairs, which must find the stream where there is no poller.
          ID_STREAM_NAME: !If [CreatesBibIdStream, !Ref BibIdStream, !Ref BibIdStreamName]
          RECORD_STREAM: !If [CreatesBibRecordStream, !Ref BibRecordStream, !Ref BibRecordStreamName]
          IDS_PER_CALL: !Ref SierraIdsPerCall
          CALLS_IN_FLIGHT: !Ref SierraCallsInFlight
          NYPL_SOURCE: !Ref NyplSource
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: &readStream
                [kinesis:DescribeStream, kinesis:DescribeStreamSummary, kinesis:GetRecords, kinesis:GetShardIterator, kinesis:ListShards]
              Resource: *bibIdArn
            - &spill
              Effect: Allow
              Action: [s3:ListBucket, s3:PutObject]
              Resource: [!GetAtt SpillBucket.Arn, !Sub "${SpillBucket.Arn}/*"]
            - Effect: Allow
              Action: kinesis:PutRecords
              Resource: &bibRecordArn !Sub [*streamArn, {Name: !If [CreatesBibRecordStream, !Ref BibRecordStream, !Ref BibRecordStreamName]}]
            - *useSierraTable
            - *parkSierraRecords
            - *readSierraSecret

  BibRetrieverMapping:
    Type: AWS::Lambda::EventSourceMapping
    Condition: MapsRetrievers
    Properties:
      FunctionName: !Ref BibRetriever
      Enabled: !Ref RunRetriever
      EventSourceArn: *bibIdArn
      StartingPosition: !If [RetrieverStartsAtATime, AT_TIMESTAMP, TRIM_HORIZON]
      StartingPositionTimestamp: !If [RetrieverStartsAtATime, !Ref RetrieverStartTime, !Ref AWS::NoValue]
      BatchSize: !Ref RetrieverBatchSize
      MaximumRecordAgeInSeconds: !If [KeepsBibIdStreamAWeek, 518400, 72000]
      <<: &mapping
        MaximumBatchingWindowInSeconds: 1
        FunctionResponseTypes: !If [RepliesPartially, [ReportBatchItemFailures], !Ref AWS::NoValue]
        DestinationConfig: {OnFailure: {Destination: !GetAtt SpillBucket.Arn}}
        MetricsConfig: {Metrics: !If [Detailed, [EventCount], []]}

  BibPoster:
    Type: AWS::Serverless::Function
    Condition: Sierra
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-sierra-bib-poster
      Environment:
        Variables:
          STAGE_ENABLED: !Ref RunPoster
          RESOURCE: bibs
          PARTIAL_BATCH_RESPONSES: !Ref PartialBatchResponses
          TABLE: !Ref SierraTable
          SERVICE_URL: &serviceUrl !If
            - Catalog
            - !If
              - Emulated
              - !Sub
                - ${FunctionUrlBase}${Id}/api/v0.1
                - Id: !Select [0, !Split [".", !Select [2, !Split ["/", !GetAtt CatalogServiceUrl.FunctionUrl]]]]
              - !Sub ${CatalogServiceUrl.FunctionUrl}api/v0.1
            - !Ref ExistingServiceUrl
          SERVICE_TOKEN_URL: !If [Catalog, "", !Ref ExistingServiceTokenUrl]
          SERVICE_SECRET: !If [Catalog, !Ref ApiToken, !Ref ExistingServiceSecretName]
          SERVICE_TIMEOUT_SECONDS: !Ref PostTimeoutSeconds
          POST_MAX_RECORDS: !Ref PostMaxRecords
          POST_MAX_BYTES: !Ref PostMaxBytes
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: *readStream
              Resource: *bibRecordArn
            - *spill
            - *useSierraTable
            - *parkSierraRecords
            - &readServiceSecret
              Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: !If
                - Catalog
                - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${AWS::StackName}/apiToken-??????
                - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${ExistingServiceSecretName}-??????

  BibPosterMapping:
    Type: AWS::Lambda::EventSourceMapping
    Condition: MapsPosters
    Properties:
      FunctionName: !Ref BibPoster
      Enabled: !Ref RunPoster
      EventSourceArn: *bibRecordArn
      StartingPosition: !If [PosterStartsAtATime, AT_TIMESTAMP, TRIM_HORIZON]
      StartingPositionTimestamp: !If [PosterStartsAtATime, !Ref PosterStartTime, !Ref AWS::NoValue]
      BatchSize: !Ref PosterBatchSize
      MaximumRecordAgeInSeconds: !If [KeepsBibRecordStreamAWeek, 518400, 72000]
      <<: *mapping

  ItemRetriever:
    Type: AWS::Serverless::Function
    Condition: Sierra
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-sierra-item-retriever
      Environment:
        Variables:
          STAGE_ENABLED: !Ref RunRetriever
          RESOURCE: items
          PARTIAL_BATCH_RESPONSES: !Ref PartialBatchResponses
          TABLE: !Ref SierraTable
          SIERRA_URL: !Ref SierraUrl
          SIERRA_SECRET: !Ref SierraSecretName
          SIERRA_TIMEOUT_SECONDS: !Ref SierraTimeoutSeconds
          # For retries and repairs, which must find the stream where there is no poller.
          ID_STREAM_NAME: !If [CreatesItemIdStream, !Ref ItemIdStream, !Ref ItemIdStreamName]
          RECORD_STREAM: !If [CreatesItemRecordStream, !Ref ItemRecordStream, !Ref ItemRecordStreamName]
          IDS_PER_CALL: !Ref SierraIdsPerCall
          CALLS_IN_FLIGHT: !Ref SierraCallsInFlight
          NYPL_SOURCE: !Ref NyplSource
          DROP_PATRON_NUMBERS: !Ref DropPatronNumbers
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: *readStream
              Resource: *itemIdArn
            - *spill
            - Effect: Allow
              Action: kinesis:PutRecords
              Resource: &itemRecordArn !Sub [*streamArn, {Name: !If [CreatesItemRecordStream, !Ref ItemRecordStream, !Ref ItemRecordStreamName]}]
            - *useSierraTable
            - *parkSierraRecords
            - *readSierraSecret

  ItemRetrieverMapping:
    Type: AWS::Lambda::EventSourceMapping
    Condition: MapsRetrievers
    Properties:
      FunctionName: !Ref ItemRetriever
      Enabled: !Ref RunRetriever
      EventSourceArn: *itemIdArn
      StartingPosition: !If [RetrieverStartsAtATime, AT_TIMESTAMP, TRIM_HORIZON]
      StartingPositionTimestamp: !If [RetrieverStartsAtATime, !Ref RetrieverStartTime, !Ref AWS::NoValue]
      BatchSize: !Ref RetrieverBatchSize
      MaximumRecordAgeInSeconds: !If [KeepsItemIdStreamAWeek, 518400, 72000]
      <<: *mapping

  ItemPoster:
    Type: AWS::Serverless::Function
    Condition: Sierra
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-sierra-item-poster
      Environment:
        Variables:
          STAGE_ENABLED: !Ref RunPoster
          RESOURCE: items
          PARTIAL_BATCH_RESPONSES: !Ref PartialBatchResponses
          TABLE: !Ref SierraTable
          SERVICE_URL: *serviceUrl
          SERVICE_TOKEN_URL: !If [Catalog, "", !Ref ExistingServiceTokenUrl]
          SERVICE_SECRET: !If [Catalog, !Ref ApiToken, !Ref ExistingServiceSecretName]
          SERVICE_TIMEOUT_SECONDS: !Ref PostTimeoutSeconds
          POST_MAX_RECORDS: !Ref PostMaxRecords
          POST_MAX_BYTES: !Ref PostMaxBytes
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: *readStream
              Resource: *itemRecordArn
            - *spill
            - *useSierraTable
            - *parkSierraRecords
            - *readServiceSecret

  ItemPosterMapping:
    Type: AWS::Lambda::EventSourceMapping
    Condition: MapsPosters
    Properties:
      FunctionName: !Ref ItemPoster
      Enabled: !Ref RunPoster
      EventSourceArn: *itemRecordArn
      StartingPosition: !If [PosterStartsAtATime, AT_TIMESTAMP, TRIM_HORIZON]
      StartingPositionTimestamp: !If [PosterStartsAtATime, !Ref PosterStartTime, !Ref AWS::NoValue]
      BatchSize: !Ref PosterBatchSize
      MaximumRecordAgeInSeconds: !If [KeepsItemRecordStreamAWeek, 518400, 72000]
      <<: *mapping

  # ---- Bib/Item service ----

  CatalogTable:
    Type: AWS::DynamoDB::Table
    Condition: Catalog
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      <<: *table
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}
        - {AttributeName: byIdPk, AttributeType: S}
        - {AttributeName: byIdSk, AttributeType: S}
        - {AttributeName: byUpdatedPk, AttributeType: S}
        - {AttributeName: byUpdatedSk, AttributeType: S}
        - {AttributeName: byCreatedPk, AttributeType: S}
        - {AttributeName: byCreatedSk, AttributeType: S}
        - {AttributeName: byCodePk, AttributeType: S}
        - {AttributeName: byCodeSk, AttributeType: S}
      GlobalSecondaryIndexes:
        - IndexName: byId
          KeySchema: [{AttributeName: byIdPk, KeyType: HASH}, {AttributeName: byIdSk, KeyType: RANGE}]
          Projection: {ProjectionType: INCLUDE, NonKeyAttributes: [mark]}
        - IndexName: byUpdated
          KeySchema: [{AttributeName: byUpdatedPk, KeyType: HASH}, {AttributeName: byUpdatedSk, KeyType: RANGE}]
          Projection: {ProjectionType: INCLUDE, NonKeyAttributes: [mark]}
        - IndexName: byCreated
          KeySchema: [{AttributeName: byCreatedPk, KeyType: HASH}, {AttributeName: byCreatedSk, KeyType: RANGE}]
          Projection: {ProjectionType: INCLUDE, NonKeyAttributes: [mark]}
        - IndexName: byCode
          KeySchema: [{AttributeName: byCodePk, KeyType: HASH}, {AttributeName: byCodeSk, KeyType: RANGE}]
          Projection: {ProjectionType: INCLUDE, NonKeyAttributes: [mark]}

  CatalogService:
    Type: AWS::Serverless::Function
    Condition: Catalog
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-catalog
      MemorySize: 1024
      Timeout: 60
      ReservedConcurrentExecutions: !If [ReservesConcurrency, !Ref ServiceConcurrency, !Ref AWS::NoValue]
      Environment:
        Variables:
          TABLE: !Ref CatalogTable
          BIB_STREAM: !If [CreatesBibStream, !Ref BibStream, !Ref BibStreamName]
          ITEM_STREAM: !If [CreatesItemStream, !Ref ItemStream, !Ref ItemStreamName]
          BIB_BULK_STREAM: !If [CreatesBibBulkStream, !Ref BibBulkStream, !Ref BibBulkStreamName]
          ITEM_BULK_STREAM: !If [CreatesItemBulkStream, !Ref ItemBulkStream, !Ref ItemBulkStreamName]
          CATALOG_URL_PREFIX: !Ref CatalogUrlPrefix
          API_TOKEN_SECRET: !Ref ApiToken
          OIDC_ISSUER: !Ref OidcIssuer
          OIDC_AUDIENCE: !Ref OidcAudience
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:Query, dynamodb:BatchGetItem, dynamodb:BatchWriteItem]
              Resource: !GetAtt CatalogTable.Arn
            - Effect: Allow
              Action: dynamodb:Query
              Resource: !Sub ${CatalogTable.Arn}/index/*
            - Effect: Allow
              Action: [s3:GetObject, s3:PutObject]
              Resource: !Sub ${Bucket.Arn}/catalog/*
            - Effect: Allow
              Action: kinesis:PutRecords
              Resource:
                - !Sub [*streamArn, {Name: !If [CreatesBibStream, !Ref BibStream, !Ref BibStreamName]}]
                - !Sub [*streamArn, {Name: !If [CreatesItemStream, !Ref ItemStream, !Ref ItemStreamName]}]
                - !Sub [*streamArn, {Name: !If [CreatesBibBulkStream, !Ref BibBulkStream, !Ref BibBulkStreamName]}]
                - !Sub [*streamArn, {Name: !If [CreatesItemBulkStream, !Ref ItemBulkStream, !Ref ItemBulkStreamName]}]
            - &readApiToken
              Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${AWS::StackName}/apiToken-??????

  # ---- PushKB ----

  PushKbTable:
    Type: AWS::DynamoDB::Table
    Condition: PushKb
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      <<: *table
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}
        - {AttributeName: byPackagePk, AttributeType: S}
        - {AttributeName: byPackageSk, AttributeType: S}
      GlobalSecondaryIndexes:
        - IndexName: byPackage
          KeySchema: [{AttributeName: byPackagePk, KeyType: HASH}, {AttributeName: byPackageSk, KeyType: RANGE}]
          Projection: {ProjectionType: INCLUDE, NonKeyAttributes: [mark]}

  Ingest:
    Type: AWS::Serverless::Function
    Condition: PushKb
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-pushkb-ingest
      MemorySize: 512
      Timeout: 900
      EventInvokeConfig: {MaximumRetryAttempts: 0}
      Events:
        Tick: {Type: Schedule, Properties: {Schedule: !Ref IngestSchedule}}
      Environment:
        Variables:
          TABLE: !Ref PushKbTable
          PAGE_SIZE: !Ref GokbPageSize
          GOKB_TIMEOUT_SECONDS: !Ref GokbTimeoutSeconds
          OVERLAP_SECONDS: !Ref GokbOverlapSeconds
          FULL_READ_DAYS: !Ref GokbFullReadDays
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - &usePushKbTable
              Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:Query, dynamodb:BatchGetItem, dynamodb:BatchWriteItem]
              Resource: !GetAtt PushKbTable.Arn
            - Effect: Allow
              Action: s3:PutObject
              Resource: !Sub ${Bucket.Arn}/pushkb/*

  Push:
    Type: AWS::Serverless::Function
    Condition: PushKb
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-pushkb-push
      MemorySize: 1024
      Timeout: !Ref PushTimeoutSeconds
      EventInvokeConfig: {MaximumRetryAttempts: 0}
      Events:
        Tick: {Type: Schedule, Properties: {Schedule: !Ref PushSchedule}}
      Environment:
        Variables:
          TABLE: !Ref PushKbTable
          GOKB_URL: !Ref GokbUrl
          ACCESSIBLE_URL: !If
            - OverridesPushKbUrl
            - !Ref PushKbUrl
            - !If
              - Emulated
              - !Sub
                - ${FunctionUrlBase}${Id}/
                - Id: !Select [0, !Split [".", !Select [2, !Split ["/", !GetAtt PushKbApiUrl.FunctionUrl]]]]
              - !GetAtt PushKbApiUrl.FunctionUrl
          TENANT_SECRET_PREFIX: !Sub ${AWS::StackName}/folioTenant/
          CHUNK_SIZE: !Ref PushChunkSize
          FOLIO_TIMEOUT_SECONDS: !Ref FolioTimeoutSeconds
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - *usePushKbTable
            - &queryByPackage
              Effect: Allow
              Action: dynamodb:Query
              Resource: !Sub ${PushKbTable.Arn}/index/byPackage
            - Effect: Allow
              Action: s3:GetObject
              Resource: !Sub ${Bucket.Arn}/pushkb/records/*
            - Effect: Allow
              Action: s3:PutObject
              Resource: !Sub ${Bucket.Arn}/pushkb/parked/*
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${AWS::StackName}/folioTenant/*

  PushKbApi:
    Type: AWS::Serverless::Function
    Condition: PushKb
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-pushkb-api
      MemorySize: 1024
      Timeout: 60
      ReservedConcurrentExecutions: !If [ReservesConcurrency, !Ref ServiceConcurrency, !Ref AWS::NoValue]
      Environment:
        Variables:
          TABLE: !Ref PushKbTable
          TENANT_SECRET_PREFIX: !Sub ${AWS::StackName}/folioTenant/
          INGEST_SCHEDULE: !Ref IngestSchedule
          PUSH_SCHEDULE: !Ref PushSchedule
          API_TOKEN_SECRET: !Ref ApiToken
          OIDC_ISSUER: !Ref OidcIssuer
          OIDC_AUDIENCE: !Ref OidcAudience
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:Query, dynamodb:BatchWriteItem]
              Resource: !GetAtt PushKbTable.Arn
            - *queryByPackage
            - *readApiToken
            - Effect: Allow
              Action:
                [secretsmanager:GetSecretValue, secretsmanager:PutSecretValue, secretsmanager:CreateSecret, secretsmanager:DeleteSecret]
              Resource: !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${AWS::StackName}/folioTenant/*

  # ---- Renewals ----

  RenewalsTable:
    Type: AWS::DynamoDB::Table
    Condition: Renewals
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      <<: *table
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}

  RenewalsService:
    Type: AWS::Serverless::Function
    Condition: Renewals
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-renewals-api
      MemorySize: 512
      # Room for a call that starts at the end of a caller's wait.
      Timeout: 150
      ReservedConcurrentExecutions: !If [ReservesConcurrency, !Ref ServiceConcurrency, !Ref AWS::NoValue]
      Environment:
        Variables:
          TABLE: !Ref RenewalsTable
          FOLIO_URL: !Ref RenewalsFolioUrl
          FOLIO_TENANTS: !Ref RenewalsTenants
          FOLIO_SECRET_PREFIX: !Ref RenewalsSecretPrefix
          FOLIO_TIMEOUT_SECONDS: !Ref RenewalsCallSeconds
          FOLIO_READ_TIMEOUT_SECONDS: !Ref RenewalsReadSeconds
          CONCURRENCY: !Ref RenewalsConcurrency
          GROUP_SIZE: !Ref RenewalsGroupSize
          SETTLE_SECONDS: !Ref RenewalsSettleSeconds
          DIRECT_ENTRIES: !Ref RenewalsDirectEntries
          JOB_DAYS: !Ref RenewalsJobDays
          BUCKET: !Ref Bucket
          # For `shelfstream renew`.
          FUNCTION_URL_BASE: !Ref FunctionUrlBase
      Policies:
        - Statement:
            - *noEc2
            - &useRenewalsTable
              Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:Query, dynamodb:BatchGetItem, dynamodb:BatchWriteItem]
              Resource: !GetAtt RenewalsTable.Arn
            - &readRenewalsSecrets
              Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource: !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${RenewalsSecretPrefix}*

  RenewalsWorker:
    Type: AWS::Serverless::Function
    Condition: Renewals
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-renewals-worker
      Timeout: !Ref RenewalsWorkerSeconds
      EventInvokeConfig: {MaximumRetryAttempts: 0}
      Events:
        Tick: {Type: Schedule, Properties: {Schedule: rate(1 minute)}}
      Environment:
        Variables:
          TABLE: !Ref RenewalsTable
          FOLIO_URL: !Ref RenewalsFolioUrl
          FOLIO_TENANTS: !Ref RenewalsTenants
          FOLIO_SECRET_PREFIX: !Ref RenewalsSecretPrefix
          FOLIO_TIMEOUT_SECONDS: !Ref RenewalsCallSeconds
          FOLIO_READ_TIMEOUT_SECONDS: !Ref RenewalsReadSeconds
          CONCURRENCY: !Ref RenewalsConcurrency
          GROUP_SIZE: !Ref RenewalsGroupSize
          SETTLE_SECONDS: !Ref RenewalsSettleSeconds
      Policies:
        - Statement:
            - *noEc2
            - *useRenewalsTable
            - *readRenewalsSecrets

  # ---- DbSync ----

  DbSyncTable:
    Type: AWS::DynamoDB::Table
    Condition: DbSync
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      <<: *table
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}
        - {AttributeName: byActionPk, AttributeType: S}
        - {AttributeName: byActionSk, AttributeType: S}
      GlobalSecondaryIndexes:
        - IndexName: byAction
          KeySchema: [{AttributeName: byActionPk, KeyType: HASH}, {AttributeName: byActionSk, KeyType: RANGE}]
          Projection: {ProjectionType: INCLUDE, NonKeyAttributes: [mark]}

  PathStream:
    Type: AWS::Kinesis::Stream
    Condition: DbSync
    Properties:
      Name: !Sub DbSyncPath-${AWS::StackName}
      <<: *stream

  DbSyncIntake:
    Type: AWS::Serverless::Function
    Condition: DbSync
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-dbsync-intake
      Environment:
        Variables:
          TABLE: !Ref DbSyncTable
          BUCKET: !Ref Bucket
          PATH_STREAM: !Ref PathStream
          FEDORA_URL: !Ref FedoraUrl
      Policies:
        - Statement:
            - *noEc2
            - &writePaths
              Effect: Allow
              Action: kinesis:PutRecords
              Resource: !GetAtt PathStream.Arn
            - &parkPaths
              Effect: Allow
              Action: s3:PutObject
              Resource: !Sub ${Bucket.Arn}/dbsync/parked/*
            - Effect: Allow
              Action: dynamodb:PutItem
              Resource: !GetAtt DbSyncTable.Arn
            - !If
              - ReadsActiveMq
              - Effect: Allow
                Action: [mq:DescribeBroker, secretsmanager:GetSecretValue]
                Resource: [!Ref ActiveMqBrokerArn, !Ref ActiveMqSecretArn]
              - !Ref AWS::NoValue
            - !If
              - ReadsRabbitMq
              - Effect: Allow
                Action: [mq:DescribeBroker, secretsmanager:GetSecretValue]
                Resource: [!Ref RabbitMqBrokerArn, !Ref RabbitMqSecretArn]
              - !Ref AWS::NoValue
            # Lambda reaches a broker through network interfaces that it makes with this role.
            - !If
              - ReadsBroker
              - Effect: Allow
                Action:
                  [ec2:CreateNetworkInterface, ec2:DeleteNetworkInterface, ec2:DescribeNetworkInterfaces,
                   ec2:DescribeSecurityGroups, ec2:DescribeSubnets, ec2:DescribeVpcs]
                Resource: "*"
              - !Ref AWS::NoValue

  ActiveMqMapping:
    Type: AWS::Lambda::EventSourceMapping
    Condition: ReadsActiveMq
    Properties:
      FunctionName: !Ref DbSyncIntake
      EventSourceArn: !Ref ActiveMqBrokerArn
      Queues: [!Ref ActiveMqQueue]
      BatchSize: !Ref BrokerBatchSize
      SourceAccessConfigurations:
        - {Type: BASIC_AUTH, URI: !Ref ActiveMqSecretArn}

  RabbitMqMapping:
    Type: AWS::Lambda::EventSourceMapping
    Condition: ReadsRabbitMq
    Properties:
      FunctionName: !Ref DbSyncIntake
      EventSourceArn: !Ref RabbitMqBrokerArn
      Queues: [!Ref RabbitMqQueue]
      BatchSize: !Ref BrokerBatchSize
      SourceAccessConfigurations:
        - {Type: BASIC_AUTH, URI: !Ref RabbitMqSecretArn}
        - {Type: VIRTUAL_HOST, URI: !Ref RabbitMqVirtualHost}

  DbSyncApi:
    Type: AWS::Serverless::Function
    Condition: DbSync
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-dbsync-api
      Timeout: 60
      ReservedConcurrentExecutions: !If [ReservesConcurrency, !Ref ServiceConcurrency, !Ref AWS::NoValue]
      Environment:
        Variables:
          TABLE: !Ref DbSyncTable
          BUCKET: !Ref Bucket
          PATH_STREAM: !Ref PathStream
          FEDORA_URL: !Ref FedoraUrl
          API_TOKEN_SECRET: !Ref ApiToken
          OIDC_ISSUER: !Ref OidcIssuer
          OIDC_AUDIENCE: !Ref OidcAudience
      Policies:
        - Statement:
            - *noEc2
            - *writePaths
            - *parkPaths
            - &useDbSyncTable
              Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:Query, dynamodb:BatchGetItem, dynamodb:BatchWriteItem]
              Resource: !GetAtt DbSyncTable.Arn
            - &queryByAction
              Effect: Allow
              Action: dynamodb:Query
              Resource: !Sub ${DbSyncTable.Arn}/index/byAction
            - *readApiToken

  DbSyncWorker:
    Type: AWS::Serverless::Function
    Condition: DbSync
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-dbsync-worker
      MemorySize: 2048
      Environment:
        Variables:
          TABLE: !Ref DbSyncTable
          BUCKET: !Ref Bucket
          PATH_STREAM: !Ref PathStream
          FEDORA_URL: !Ref FedoraUrl
          FEDORA_SECRET: !Ref FedoraSecretName
          GATEWAY_URL: !Ref FedoraGatewayUrl
          SEARCH_URL: !Ref SearchUrl
          SEARCH_AUTH: !Ref SearchAuth
          SEARCH_SECRET: !If [LogsInToSearch, !Ref SearchSecretName, ""]
          FEDORA_TIMEOUT_SECONDS: !Ref FedoraTimeoutSeconds
          SEARCH_TIMEOUT_SECONDS: !Ref SearchTimeoutSeconds
          GATEWAY_TOKEN_URL: !Ref FedoraGatewayTokenUrl
          GATEWAY_SECRET: !If [LogsInToGateway, !Ref FedoraGatewaySecretName, ""]
          CALLS_IN_FLIGHT: !Ref FedoraCallsInFlight
          SEARCH_BULK_DOCUMENTS: !Ref SearchBulkDocuments
          PARTIAL_BATCH_RESPONSES: !Ref PartialBatchResponses
      Policies:
        - Statement:
            - *noEc2
            - *writePaths
            - *parkPaths
            - Effect: Allow
              Action: *readStream
              Resource: !GetAtt PathStream.Arn
            - *spill
            - *useDbSyncTable
            - *queryByAction
            - Effect: Allow
              Action: [s3:GetObject, s3:PutObject]
              Resource: !Sub ${Bucket.Arn}/dbsync/holdings/*
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource:
                - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${FedoraSecretName}-??????
                - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${FedoraGatewaySecretName}-??????
                - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${SearchSecretName}-??????
            - !If
              - SignsSearch
              - Effect: Allow
                Action: [es:ESHttpGet, es:ESHttpPost, es:ESHttpPut]
                Resource: !Sub ${SearchDomainArn}/*
              - !Ref AWS::NoValue

  DbSyncWorkerMapping:
    Type: AWS::Lambda::EventSourceMapping
    Condition: DbSync
    Properties:
      FunctionName: !Ref DbSyncWorker
      EventSourceArn: !GetAtt PathStream.Arn
      StartingPosition: TRIM_HORIZON
      BatchSize: !Ref DbSyncWorkerBatchSize
      MaximumRecordAgeInSeconds: !If [KeepsAWeek, 518400, 72000]
      <<: *mapping

  DbSyncReindexer:
    Type: AWS::Serverless::Function
    Condition: DbSync
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-dbsync-reindexer
      MemorySize: 2048
      Timeout: 900
      EventInvokeConfig: {MaximumRetryAttempts: 0}
      Events:
        Tick: {Type: Schedule, Properties: {Schedule: !Ref ReindexSchedule}}
      Environment:
        Variables:
          TABLE: !Ref DbSyncTable
          BUCKET: !Ref Bucket
          PATH_STREAM: !Ref PathStream
          FEDORA_URL: !Ref FedoraUrl
          FEDORA_SECRET: !Ref FedoraSecretName
          GATEWAY_URL: !Ref FedoraGatewayUrl
          SEARCH_URL: !Ref SearchUrl
          SEARCH_AUTH: !Ref SearchAuth
          SEARCH_SECRET: !If [LogsInToSearch, !Ref SearchSecretName, ""]
          FEDORA_TIMEOUT_SECONDS: !Ref FedoraTimeoutSeconds
          SEARCH_TIMEOUT_SECONDS: !Ref SearchTimeoutSeconds
      Policies:
        - Statement:
            - *noEc2
            - *writePaths
            - *parkPaths
            - *useDbSyncTable
            - *queryByAction
            - Effect: Allow
              Action: secretsmanager:GetSecretValue
              Resource:
                - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${FedoraSecretName}-??????
                - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${SearchSecretName}-??????
            - !If
              - SignsSearch
              - Effect: Allow
                Action: [es:ESHttpGet, es:ESHttpPost]
                Resource: !Sub ${SearchDomainArn}/*
              - !Ref AWS::NoValue

  # ---- KBART ----

  KbartTable:
    Type: AWS::DynamoDB::Table
    Condition: Kbart
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      <<: *table
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}

  # It names the intake and the intake names it, so its name is worked out from the stack's id on both sides.
  KbartUploadBucket:
    Type: AWS::S3::Bucket
    DependsOn: KbartUploadPermission
    Condition: Kbart
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      BucketName: !Sub ["shelfstream-kbart-${Id}", {Id: !Select [2, !Split ["/", !Ref AWS::StackId]]}]
      <<: *private
      NotificationConfiguration:
        LambdaConfigurations: [{Event: "s3:ObjectCreated:*", Function: !GetAtt KbartIntake.Arn}]

  KbartUploadPermission:
    Type: AWS::Lambda::Permission
    Condition: Kbart
    Properties:
      Action: lambda:InvokeFunction
      FunctionName: !Ref KbartIntake
      Principal: s3.amazonaws.com
      SourceAccount: !Ref AWS::AccountId
      SourceArn: !Sub ["arn:${AWS::Partition}:s3:::shelfstream-kbart-${Id}", {Id: !Select [2, !Split ["/", !Ref AWS::StackId]]}]

  KbartReportBucket:
    Type: AWS::S3::Bucket
    Condition: Kbart
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      <<: *private
      LifecycleConfiguration:
        Rules: [{Status: Enabled, Prefix: "", AbortIncompleteMultipartUpload: {DaysAfterInitiation: 1}}]

  KbartTopic:
    Type: AWS::SNS::Topic
    Condition: Kbart

  KbartLineStream:
    Type: AWS::Kinesis::Stream
    Condition: Kbart
    Properties:
      Name: !Sub KbartLine-${AWS::StackName}
      <<: *stream
      Tags: [{Key: CreatedAfter, Value: !If [DbSync, !Ref PathStream, none]}]

  KbartWithPpnStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesKbartWithPpnStream
    Properties:
      Name: !Sub KbartWithPpn-${AWS::StackName}
      <<: *stream
      Tags: [{Key: CreatedAfter, Value: !If [CreatesBibStream, !Ref BibStream, !If [CreatesBibIdStream, !Ref BibIdStream, none]]}]

  KbartFromPrintStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesKbartFromPrintStream
    Properties:
      Name: !Sub KbartFromPrint-${AWS::StackName}
      <<: *stream
      Tags: [{Key: CreatedAfter, Value: !If [CreatesItemStream, !Ref ItemStream, !If [CreatesItemIdStream, !Ref ItemIdStream, none]]}]

  KbartFromNothingStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesKbartFromNothingStream
    Properties:
      Name: !Sub KbartFromNothing-${AWS::StackName}
      <<: *stream
      Tags: [{Key: CreatedAfter, Value: !If [CreatesBibBulkStream, !Ref BibBulkStream, !If [CreatesBibRecordStream, !Ref BibRecordStream, none]]}]

  KbartBypassStream:
    Type: AWS::Kinesis::Stream
    Condition: CreatesKbartBypassStream
    Properties:
      Name: !Sub KbartBypass-${AWS::StackName}
      <<: *stream
      Tags: [{Key: CreatedAfter, Value: !If [CreatesItemBulkStream, !Ref ItemBulkStream, !If [CreatesItemRecordStream, !Ref ItemRecordStream, none]]}]

  KbartIntake:
    Type: AWS::Serverless::Function
    Condition: Kbart
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-kbart-intake
      MemorySize: 1024
      Timeout: 900
      # An upload's event that could not even be noted in the table goes to the topic.
      EventInvokeConfig:
        MaximumRetryAttempts: 2
        DestinationConfig: {OnFailure: {Type: SNS, Destination: !Ref KbartTopic}}
      Events:
        Tick: {Type: Schedule, Properties: {Schedule: rate(1 minute)}}
      Environment:
        Variables:
          TABLE: !Ref KbartTable
          UPLOAD_BUCKET: !Sub ["shelfstream-kbart-${Id}", {Id: !Select [2, !Split ["/", !Ref AWS::StackId]]}]
          REPORT_BUCKET: !Ref KbartReportBucket
          LINE_STREAM: !Ref KbartLineStream
          STRICT: !Ref KbartStrict
          BATCH_LINES: !Ref KbartBatchLines
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:Query, dynamodb:BatchWriteItem]
              Resource: !GetAtt KbartTable.Arn
            # Without ListBucket, S3 reports a removed file as denied.
            - Effect: Allow
              Action: [s3:GetObject, s3:ListBucket]
              Resource:
                - !Sub ["arn:${AWS::Partition}:s3:::shelfstream-kbart-${Id}", {Id: !Select [2, !Split ["/", !Ref AWS::StackId]]}]
                - !Sub ["arn:${AWS::Partition}:s3:::shelfstream-kbart-${Id}/*", {Id: !Select [2, !Split ["/", !Ref AWS::StackId]]}]
            - &writeReports
              Effect: Allow
              Action: s3:PutObject
              Resource: !Sub ${KbartReportBucket.Arn}/*
            - Effect: Allow
              Action: kinesis:PutRecords
              Resource: !GetAtt KbartLineStream.Arn

  KbartMatcher:
    Type: AWS::Serverless::Function
    Condition: Kbart
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-kbart-matcher
      MemorySize: 512
      Environment:
        Variables:
          PARTIAL_BATCH_RESPONSES: !Ref PartialBatchResponses
          TABLE: !Ref KbartTable
          SUDOC_URL: !Ref SudocUrl
          RECORDS_URL: !Ref SudocRecordsUrl
          SUDOC_CONNECTIONS: !Ref SudocConnections
          SUDOC_TIMEOUT_SECONDS: !Ref SudocTimeoutSeconds
          REUSE_PPNS: !Ref KbartReusePpns
          BUCKET: !Ref Bucket
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: *readStream
              Resource: !GetAtt KbartLineStream.Arn
            - *spill
            - Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:Query, dynamodb:BatchGetItem, dynamodb:BatchWriteItem]
              Resource: !GetAtt KbartTable.Arn
            - Effect: Allow
              Action: s3:PutObject
              Resource: !Sub ${Bucket.Arn}/kbart/parked/*

  KbartMatcherMapping:
    Type: AWS::Lambda::EventSourceMapping
    Condition: Kbart
    Properties:
      FunctionName: !Ref KbartMatcher
      EventSourceArn: !GetAtt KbartLineStream.Arn
      StartingPosition: TRIM_HORIZON
      BatchSize: !Ref KbartMatcherBatchSize
      MaximumRecordAgeInSeconds: !If [KeepsAWeek, 518400, 72000]
      <<: *mapping

  KbartPublisher:
    Type: AWS::Serverless::Function
    Condition: Kbart
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-kbart-publisher
      MemorySize: 1024
      Timeout: 900
      EventInvokeConfig: {MaximumRetryAttempts: 0}
      Events:
        Tick: {Type: Schedule, Properties: {Schedule: rate(1 minute)}}
      Environment:
        Variables:
          TABLE: !Ref KbartTable
          REPORT_BUCKET: !Ref KbartReportBucket
          NOTICE_TOPIC: !Ref KbartTopic
          WITH_PPN_STREAM: !If [CreatesKbartWithPpnStream, !Ref KbartWithPpnStream, !Ref KbartWithPpnStreamName]
          FROM_PRINT_STREAM: !If [CreatesKbartFromPrintStream, !Ref KbartFromPrintStream, !Ref KbartFromPrintStreamName]
          FROM_NOTHING_STREAM: !If [CreatesKbartFromNothingStream, !Ref KbartFromNothingStream, !Ref KbartFromNothingStreamName]
          BYPASS_STREAM: !If [CreatesKbartBypassStream, !Ref KbartBypassStream, !Ref KbartBypassStreamName]
          CONNECT_SCHEMA_ID: !Ref KbartConnectSchemaId
          IMPRIME_SCHEMA_ID: !Ref KbartImprimeSchemaId
          SCHEMA_REGISTRY_URL: !Ref KbartSchemaRegistryUrl
          FIRST_PACKAGE_ID: !Ref KbartFirstPackageId
          STALL_SECONDS: !Ref KbartStallSeconds
          BATCH_LINES: !Ref KbartBatchLines
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem, dynamodb:Query, dynamodb:BatchWriteItem]
              Resource: !GetAtt KbartTable.Arn
            - *writeReports
            - Effect: Allow
              Action: sns:Publish
              Resource: !Ref KbartTopic
            - Effect: Allow
              Action: kinesis:PutRecords
              Resource:
                - !Sub [*streamArn, {Name: !If [CreatesKbartWithPpnStream, !Ref KbartWithPpnStream, !Ref KbartWithPpnStreamName]}]
                - !Sub [*streamArn, {Name: !If [CreatesKbartFromPrintStream, !Ref KbartFromPrintStream, !Ref KbartFromPrintStreamName]}]
                - !Sub [*streamArn, {Name: !If [CreatesKbartFromNothingStream, !Ref KbartFromNothingStream, !Ref KbartFromNothingStreamName]}]
                - !Sub [*streamArn, {Name: !If [CreatesKbartBypassStream, !Ref KbartBypassStream, !Ref KbartBypassStreamName]}]

  KbartService:
    Type: AWS::Serverless::Function
    Condition: Kbart
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-kbart-service
      Timeout: 60
      ReservedConcurrentExecutions: !If [ReservesConcurrency, !Ref ServiceConcurrency, !Ref AWS::NoValue]
      Environment:
        Variables:
          TABLE: !Ref KbartTable
          SUDOC_URL: !Ref SudocUrl
          RECORDS_URL: !Ref SudocRecordsUrl
          SUDOC_CONNECTIONS: !Ref BestPpnConnections
          PUBLIC: !Ref BestPpnPublic
          API_TOKEN_SECRET: !Ref ApiToken
          OIDC_ISSUER: !Ref OidcIssuer
          OIDC_AUDIENCE: !Ref OidcAudience
      Policies:
        - Statement:
            - *noEc2
            - Effect: Allow
              Action: [dynamodb:GetItem, dynamodb:PutItem]
              Resource: !GetAtt KbartTable.Arn
            - *readApiToken

  # ---- Spilled batches, and the count of parked records ----

  Redrive:
    Type: AWS::Serverless::Function
    Condition: AnyParking
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-redrive
      Timeout: 240
      EventInvokeConfig: {MaximumRetryAttempts: 0}
      Events:
        Tick: {Type: Schedule, Properties: {Schedule: rate(5 minutes)}}
      Environment:
        Variables:
          SPILL_BUCKET: !If [AnyStream, !Ref SpillBucket, ""]
          BUCKET: !Ref Bucket
          SIERRA_TABLE: !If [Sierra, !Ref SierraTable, ""]
          PUSHKB_TABLE: !If [PushKb, !Ref PushKbTable, ""]
          KBART_TABLE: !If [Kbart, !Ref KbartTable, ""]
          DBSYNC_TABLE: !If [DbSync, !Ref DbSyncTable, ""]
          # Without our retriever, nobody is known to read an id stream that the stack made.
          BIB_ID_STREAM: !If [Retrieves, !If [CreatesBibIdStream, !Ref BibIdStream, !Ref BibIdStreamName], !Ref BibIdStreamName]
          ITEM_ID_STREAM: !If [Retrieves, !If [CreatesItemIdStream, !Ref ItemIdStream, !Ref ItemIdStreamName], !Ref ItemIdStreamName]
          RUN_RETRIEVER: !Ref RunRetriever
          NYPL_SOURCE: !Ref NyplSource
          LINE_STREAM: !If [Kbart, !Ref KbartLineStream, ""]
          PATH_STREAM: !If [DbSync, !Ref PathStream, ""]
      Policies:
        - Statement:
            - *noEc2
            - !If
              - AnyStream
              - Effect: Allow
                Action: [s3:ListBucket, s3:GetObject, s3:DeleteObject]
                Resource: [!GetAtt SpillBucket.Arn, !Sub "${SpillBucket.Arn}/*"]
              - !Ref AWS::NoValue
            - !If
              - AnyStream
              - Effect: Allow
                Action: s3:PutObject
                Resource: [!Sub "${SpillBucket.Arn}/held/*", !Sub "${SpillBucket.Arn}/resent/*"]
              - !Ref AWS::NoValue
            - !If [PushKb, {Effect: Allow, Action: dynamodb:Query, Resource: !GetAtt PushKbTable.Arn}, !Ref AWS::NoValue]
            - !If [Sierra, {Effect: Allow, Action: dynamodb:Query, Resource: !GetAtt SierraTable.Arn}, !Ref AWS::NoValue]
            - !If [Sierra, {Effect: Allow, Action: kinesis:PutRecords, Resource: [*bibIdArn, *itemIdArn]}, !Ref AWS::NoValue]
            - !If [Kbart, {Effect: Allow, Action: [dynamodb:GetItem, dynamodb:Query], Resource: !GetAtt KbartTable.Arn}, !Ref AWS::NoValue]
            - !If [Kbart, {Effect: Allow, Action: kinesis:PutRecords, Resource: !GetAtt KbartLineStream.Arn}, !Ref AWS::NoValue]
            - !If [DbSync, {Effect: Allow, Action: [dynamodb:PutItem, dynamodb:Query], Resource: !GetAtt DbSyncTable.Arn}, !Ref AWS::NoValue]
            - !If [DbSync, *writePaths, !Ref AWS::NoValue]
            - !If [DbSync, *parkPaths, !Ref AWS::NoValue]

  # ---- Status page ----

  Console:
    Type: AWS::Serverless::Function
    Condition: AnyPipeline
    Metadata: {BuildMethod: rust-cargolambda, BuildProperties: {Binary: shelfstream-lambda}}
    Properties:
      FunctionName: !Sub ${AWS::StackName}-console
      MemorySize: 512
      Timeout: 60
      ReservedConcurrentExecutions: !If [ReservesConcurrency, !Ref ServiceConcurrency, !Ref AWS::NoValue]
      Environment:
        Variables:
          SIERRA_TABLE: !If [Sierra, !Ref SierraTable, ""]
          PUSHKB_TABLE: !If [PushKb, !Ref PushKbTable, ""]
          KBART_TABLE: !If [Kbart, !Ref KbartTable, ""]
          DBSYNC_TABLE: !If [DbSync, !Ref DbSyncTable, ""]
          RENEWALS_TABLE: !If [Renewals, !Ref RenewalsTable, ""]
          BUCKET: !Ref Bucket
          API_TOKEN_SECRET: !Ref ApiToken
          OIDC_ISSUER: !Ref OidcIssuer
          OIDC_AUDIENCE: !Ref OidcAudience
          # For `shelfstream open` and `shelfstream parked`.
          FUNCTION_URL_BASE: !Ref FunctionUrlBase
          SPILL_BUCKET: !If [AnyStream, !Ref SpillBucket, ""]
      Policies:
        - Statement:
            - *noEc2
            - !If
              - Sierra
              - Effect: Allow
                Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query]
                Resource: [!GetAtt SierraTable.Arn, !Sub "${SierraTable.Arn}/index/*"]
              - !Ref AWS::NoValue
            - !If
              - PushKb
              - Effect: Allow
                Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query]
                Resource: [!GetAtt PushKbTable.Arn, !Sub "${PushKbTable.Arn}/index/*"]
              - !Ref AWS::NoValue
            - !If
              - Kbart
              - Effect: Allow
                Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query]
                Resource: [!GetAtt KbartTable.Arn, !Sub "${KbartTable.Arn}/index/*"]
              - !Ref AWS::NoValue
            - !If
              - DbSync
              - Effect: Allow
                Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query]
                Resource: [!GetAtt DbSyncTable.Arn, !Sub "${DbSyncTable.Arn}/index/*"]
              - !Ref AWS::NoValue
            - !If
              - Renewals
              - Effect: Allow
                Action: [dynamodb:GetItem, dynamodb:BatchGetItem, dynamodb:Query]
                Resource: [!GetAtt RenewalsTable.Arn, !Sub "${RenewalsTable.Arn}/index/*"]
              - !Ref AWS::NoValue
            - *readApiToken

  # ---- Function URLs ----

  # They are public, and each function checks the caller's token itself. SAM's FunctionUrlConfig would make the same
  # resources, but LocalStack cannot refer to those. The logical ids are SAM's: another id would give another address.

  CatalogServiceUrl:
    Type: AWS::Lambda::Url
    Condition: Catalog
    Properties: {TargetFunctionArn: !Ref CatalogService, AuthType: NONE}
  CatalogServiceUrlPublicPermissions:
    Type: AWS::Lambda::Permission
    Condition: Catalog
    Properties: {FunctionName: !Ref CatalogService, Action: lambda:InvokeFunctionUrl, Principal: "*", FunctionUrlAuthType: NONE}
  CatalogServiceURLInvokeAllowPublicAccess:
    Type: AWS::Lambda::Permission
    Condition: Catalog
    Properties: {FunctionName: !Ref CatalogService, Action: lambda:InvokeFunction, Principal: "*", InvokedViaFunctionUrl: true}

  PushKbApiUrl:
    Type: AWS::Lambda::Url
    Condition: PushKb
    Properties: {TargetFunctionArn: !Ref PushKbApi, AuthType: NONE}
  PushKbApiUrlPublicPermissions:
    Type: AWS::Lambda::Permission
    Condition: PushKb
    Properties: {FunctionName: !Ref PushKbApi, Action: lambda:InvokeFunctionUrl, Principal: "*", FunctionUrlAuthType: NONE}
  PushKbApiURLInvokeAllowPublicAccess:
    Type: AWS::Lambda::Permission
    Condition: PushKb
    Properties: {FunctionName: !Ref PushKbApi, Action: lambda:InvokeFunction, Principal: "*", InvokedViaFunctionUrl: true}

  RenewalsServiceUrl:
    Type: AWS::Lambda::Url
    Condition: Renewals
    Properties: {TargetFunctionArn: !Ref RenewalsService, AuthType: NONE}
  RenewalsServiceUrlPublicPermissions:
    Type: AWS::Lambda::Permission
    Condition: Renewals
    Properties: {FunctionName: !Ref RenewalsService, Action: lambda:InvokeFunctionUrl, Principal: "*", FunctionUrlAuthType: NONE}
  RenewalsServiceURLInvokeAllowPublicAccess:
    Type: AWS::Lambda::Permission
    Condition: Renewals
    Properties: {FunctionName: !Ref RenewalsService, Action: lambda:InvokeFunction, Principal: "*", InvokedViaFunctionUrl: true}

  DbSyncApiUrl:
    Type: AWS::Lambda::Url
    Condition: DbSync
    Properties: {TargetFunctionArn: !Ref DbSyncApi, AuthType: NONE}
  DbSyncApiUrlPublicPermissions:
    Type: AWS::Lambda::Permission
    Condition: DbSync
    Properties: {FunctionName: !Ref DbSyncApi, Action: lambda:InvokeFunctionUrl, Principal: "*", FunctionUrlAuthType: NONE}
  DbSyncApiURLInvokeAllowPublicAccess:
    Type: AWS::Lambda::Permission
    Condition: DbSync
    Properties: {FunctionName: !Ref DbSyncApi, Action: lambda:InvokeFunction, Principal: "*", InvokedViaFunctionUrl: true}

  KbartServiceUrl:
    Type: AWS::Lambda::Url
    Condition: Kbart
    Properties: {TargetFunctionArn: !Ref KbartService, AuthType: NONE}
  KbartServiceUrlPublicPermissions:
    Type: AWS::Lambda::Permission
    Condition: Kbart
    Properties: {FunctionName: !Ref KbartService, Action: lambda:InvokeFunctionUrl, Principal: "*", FunctionUrlAuthType: NONE}
  KbartServiceURLInvokeAllowPublicAccess:
    Type: AWS::Lambda::Permission
    Condition: Kbart
    Properties: {FunctionName: !Ref KbartService, Action: lambda:InvokeFunction, Principal: "*", InvokedViaFunctionUrl: true}

  ConsoleUrl:
    Type: AWS::Lambda::Url
    Condition: AnyPipeline
    Properties: {TargetFunctionArn: !Ref Console, AuthType: NONE}
  ConsoleUrlPublicPermissions:
    Type: AWS::Lambda::Permission
    Condition: AnyPipeline
    Properties: {FunctionName: !Ref Console, Action: lambda:InvokeFunctionUrl, Principal: "*", FunctionUrlAuthType: NONE}
  ConsoleURLInvokeAllowPublicAccess:
    Type: AWS::Lambda::Permission
    Condition: AnyPipeline
    Properties: {FunctionName: !Ref Console, Action: lambda:InvokeFunction, Principal: "*", InvokedViaFunctionUrl: true}

  # ---- Logs, alarms and the dashboard ----

  # It has no fixed name: a late line can bring a deleted group back, and that would block the next stack.
  LogGroup:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  AlarmTopic:
    Type: AWS::SNS::Topic
    Condition: AnyPipeline

  AlarmSubscription:
    Type: AWS::SNS::Subscription
    Condition: MailsAlarms
    Properties:
      TopicArn: !Ref AlarmTopic
      Protocol: email
      Endpoint: !Ref AlarmEmail

  # A function reports when it ends, which can take a quarter of an hour, so one empty period clears nothing.
  SierraLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: Sierra
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sierra-lag
      AlarmDescription: Work has been waiting for over 30 minutes. See docs/operations.md#lag
      Threshold: 1800
      Dimensions: &sierraDimensions [{Name: Stack, Value: !Ref AWS::StackName}, {Name: Pipeline, Value: sierra}]
      <<: &lag
        AlarmActions: [!Ref AlarmTopic]
        OKActions: [!Ref AlarmTopic]
        Namespace: shelfstream
        MetricName: Lag
        Statistic: Maximum
        Period: 900
        ComparisonOperator: GreaterThanThreshold
        DatapointsToAlarm: 1
        EvaluationPeriods: 2
        TreatMissingData: notBreaching

  # Lambda publishes nothing for a function that is not invoked, so missing data is the fault itself.
  SierraSilentAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesPoller
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sierra-silent
      <<: &silent
        AlarmDescription: A scheduled function has not been invoked for two hours. See docs/operations.md#silent
        AlarmActions: [!Ref AlarmTopic]
        OKActions: [!Ref AlarmTopic]
        ComparisonOperator: LessThanThreshold
        Threshold: 1
        DatapointsToAlarm: 8
        EvaluationPeriods: 8
        TreatMissingData: breaching
      Namespace: AWS/Lambda
      MetricName: Invocations
      Dimensions: [{Name: FunctionName, Value: !Ref Poller}]
      Statistic: Sum
      Period: 900

  # The function that parks a record sends StillParked at once, and the redrive function sends it while any is parked.
  SierraParkedAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: Sierra
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sierra-parked
      Dimensions: *sierraDimensions
      <<: &parked
        AlarmDescription: A record was parked. See docs/operations.md#parked
        AlarmActions: [!Ref AlarmTopic]
        Namespace: shelfstream
        MetricName: StillParked
        Statistic: Maximum
        Period: 300
        ComparisonOperator: GreaterThanThreshold
        Threshold: 0
        DatapointsToAlarm: 1
        EvaluationPeriods: 3
        TreatMissingData: notBreaching

  # Faults are those that a handler reports. Lambda's Errors add timeouts, crashes and failures to start.
  SierraErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesSierra
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sierra-errors
      <<: &errors
        AlarmDescription: A function has failed in two of the last four quarter-hours. See docs/operations.md#errors
        AlarmActions: [!Ref AlarmTopic]
        OKActions: [!Ref AlarmTopic]
        ComparisonOperator: GreaterThanThreshold
        Threshold: 0
        DatapointsToAlarm: 2
        EvaluationPeriods: 4
        TreatMissingData: notBreaching
      Metrics:
        - {Id: all, Expression: "SUM(METRICS())", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: shelfstream, MetricName: Faults, Dimensions: *sierraDimensions}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref Poller}]}}}
        - {Id: m3, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref BibRetriever}]}}}
        - {Id: m4, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref ItemRetriever}]}}}
        - {Id: m5, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref BibPoster}]}}}
        - {Id: m6, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref ItemPoster}]}}}

  # Half of the mappings' MaximumRecordAgeInSeconds, in milliseconds. The metric is the stream's and not the function's,
  # because it is there whenever a mapping polls: its absence shows one that is disabled.
  SierraStreamAgeAlarm:
    Type: AWS::CloudWatch::Alarm
    # cfn-lint tries each name's empty default, which the condition beside it rules out.
    Metadata: {cfn-lint: {config: {ignore_checks: [W1030]}}}
    Condition: WatchesSierra
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sierra-stream-age
      Threshold: !If [SierraKeepsAWeek, 259200000, 36000000]
      <<: &streamAge
        AlarmDescription: A stream's oldest unread record is halfway to being spilled, or nothing reads it. See docs/operations.md#stream-age
        AlarmActions: [!Ref AlarmTopic]
        OKActions: [!Ref AlarmTopic]
        ComparisonOperator: GreaterThanThreshold
        DatapointsToAlarm: 3
        EvaluationPeriods: 3
        TreatMissingData: breaching
      Metrics:
        - {Id: all, Expression: "MAX(FILL(METRICS(), 999999999))", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Maximum, Period: 900, Metric:
            {Namespace: AWS/Kinesis, MetricName: GetRecords.IteratorAgeMilliseconds, Dimensions:
              [{Name: StreamName, Value: !If [CreatesBibIdStream, !Ref BibIdStream, !Ref BibIdStreamName]}]}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Maximum, Period: 900, Metric:
            {Namespace: AWS/Kinesis, MetricName: GetRecords.IteratorAgeMilliseconds, Dimensions:
              [{Name: StreamName, Value: !If [CreatesItemIdStream, !Ref ItemIdStream, !Ref ItemIdStreamName]}]}}}
        - {Id: m3, ReturnData: false, MetricStat: {Stat: Maximum, Period: 900, Metric:
            {Namespace: AWS/Kinesis, MetricName: GetRecords.IteratorAgeMilliseconds, Dimensions:
              [{Name: StreamName, Value: !If [CreatesBibRecordStream, !Ref BibRecordStream, !Ref BibRecordStreamName]}]}}}
        - {Id: m4, ReturnData: false, MetricStat: {Stat: Maximum, Period: 900, Metric:
            {Namespace: AWS/Kinesis, MetricName: GetRecords.IteratorAgeMilliseconds, Dimensions:
              [{Name: StreamName, Value: !If [CreatesItemRecordStream, !Ref ItemRecordStream, !Ref ItemRecordStreamName]}]}}}

  # The redrive function counts the batches in the bucket before it sends any, so this stays on while one is there.
  SierraSpillAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesSierra
    Properties:
      AlarmName: !Sub ${AWS::StackName}-sierra-spill
      <<: &spilled
        AlarmDescription: Lambda gave up on a batch, or could not write one to the spill bucket. See docs/operations.md#spill
        AlarmActions: [!Ref AlarmTopic]
        ComparisonOperator: GreaterThanThreshold
        Threshold: 0
        DatapointsToAlarm: 1
        EvaluationPeriods: 3
        TreatMissingData: notBreaching
      Metrics:
        - {Id: all, Expression: "SUM(METRICS())", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Maximum, Period: 300, Metric:
            {Namespace: shelfstream, MetricName: SpilledSierra, Dimensions: &redriveDimensions [{Name: Stack, Value: !Ref AWS::StackName}, {Name: Pipeline, Value: redrive}]}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 300, Metric:
            {Namespace: AWS/Lambda, MetricName: DestinationDeliveryFailures, Dimensions: [{Name: FunctionName, Value: !Ref BibRetriever}]}}}
        - {Id: m3, ReturnData: false, MetricStat: {Stat: Sum, Period: 300, Metric:
            {Namespace: AWS/Lambda, MetricName: DestinationDeliveryFailures, Dimensions: [{Name: FunctionName, Value: !Ref ItemRetriever}]}}}
        - {Id: m4, ReturnData: false, MetricStat: {Stat: Sum, Period: 300, Metric:
            {Namespace: AWS/Lambda, MetricName: DestinationDeliveryFailures, Dimensions: [{Name: FunctionName, Value: !Ref BibPoster}]}}}
        - {Id: m5, ReturnData: false, MetricStat: {Stat: Sum, Period: 300, Metric:
            {Namespace: AWS/Lambda, MetricName: DestinationDeliveryFailures, Dimensions: [{Name: FunctionName, Value: !Ref ItemPoster}]}}}

  CatalogErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesCatalog
    Properties:
      AlarmName: !Sub ${AWS::StackName}-catalog-errors
      <<: *errors
      Metrics:
        - {Id: all, Expression: "SUM(METRICS())", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: shelfstream, MetricName: Faults, Dimensions: &catalogDimensions [{Name: Stack, Value: !Ref AWS::StackName}, {Name: Pipeline, Value: catalog}]}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref CatalogService}]}}}

  PushKbLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: PushKb
    Properties:
      AlarmName: !Sub ${AWS::StackName}-pushkb-lag
      AlarmDescription: Work has been waiting for over 60 minutes. See docs/operations.md#lag
      Threshold: 3600
      Dimensions: &pushkbDimensions [{Name: Stack, Value: !Ref AWS::StackName}, {Name: Pipeline, Value: pushkb}]
      <<: *lag

  PushKbSilentAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesPushKb
    Properties:
      AlarmName: !Sub ${AWS::StackName}-pushkb-silent
      <<: *silent
      Metrics:
        - {Id: all, Expression: "MIN(FILL(METRICS(), 0))", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Invocations, Dimensions: [{Name: FunctionName, Value: !Ref Ingest}]}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Invocations, Dimensions: [{Name: FunctionName, Value: !Ref Push}]}}}

  PushKbParkedAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: PushKb
    Properties:
      AlarmName: !Sub ${AWS::StackName}-pushkb-parked
      Dimensions: *pushkbDimensions
      <<: *parked

  PushKbErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesPushKb
    Properties:
      AlarmName: !Sub ${AWS::StackName}-pushkb-errors
      <<: *errors
      Metrics:
        - {Id: all, Expression: "SUM(METRICS())", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: shelfstream, MetricName: Faults, Dimensions: *pushkbDimensions}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref Ingest}]}}}
        - {Id: m3, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref Push}]}}}
        - {Id: m4, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref PushKbApi}]}}}

  KbartLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: Kbart
    Properties:
      AlarmName: !Sub ${AWS::StackName}-kbart-lag
      AlarmDescription: Work has been waiting for over 120 minutes. See docs/operations.md#lag
      Threshold: 7200
      Dimensions: &kbartDimensions [{Name: Stack, Value: !Ref AWS::StackName}, {Name: Pipeline, Value: kbart}]
      <<: *lag

  KbartSilentAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesKbart
    Properties:
      AlarmName: !Sub ${AWS::StackName}-kbart-silent
      <<: *silent
      Metrics:
        - {Id: all, Expression: "MIN(FILL(METRICS(), 0))", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Invocations, Dimensions: [{Name: FunctionName, Value: !Ref KbartIntake}]}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Invocations, Dimensions: [{Name: FunctionName, Value: !Ref KbartPublisher}]}}}

  KbartParkedAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: Kbart
    Properties:
      AlarmName: !Sub ${AWS::StackName}-kbart-parked
      Dimensions: *kbartDimensions
      <<: *parked

  KbartErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesKbart
    Properties:
      AlarmName: !Sub ${AWS::StackName}-kbart-errors
      <<: *errors
      Metrics:
        - {Id: all, Expression: "SUM(METRICS())", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: shelfstream, MetricName: Faults, Dimensions: *kbartDimensions}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref KbartIntake}]}}}
        - {Id: m3, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref KbartMatcher}]}}}
        - {Id: m4, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref KbartPublisher}]}}}
        - {Id: m5, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref KbartService}]}}}

  KbartStreamAgeAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: Kbart
    Properties:
      AlarmName: !Sub ${AWS::StackName}-kbart-stream-age
      Threshold: !If [KeepsAWeek, 259200000, 36000000]
      <<: *streamAge
      Namespace: AWS/Kinesis
      MetricName: GetRecords.IteratorAgeMilliseconds
      Dimensions: [{Name: StreamName, Value: !Ref KbartLineStream}]
      Statistic: Maximum
      Period: 900

  KbartSpillAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesKbart
    Properties:
      AlarmName: !Sub ${AWS::StackName}-kbart-spill
      <<: *spilled
      Metrics:
        - {Id: all, Expression: "SUM(METRICS())", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Maximum, Period: 300, Metric:
            {Namespace: shelfstream, MetricName: SpilledKbart, Dimensions: *redriveDimensions}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 300, Metric:
            {Namespace: AWS/Lambda, MetricName: DestinationDeliveryFailures, Dimensions: [{Name: FunctionName, Value: !Ref KbartMatcher}]}}}

  DbSyncLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: DbSync
    Properties:
      AlarmName: !Sub ${AWS::StackName}-dbsync-lag
      AlarmDescription: Work has been waiting for over 30 minutes. See docs/operations.md#lag
      Threshold: 1800
      Dimensions: &dbsyncDimensions [{Name: Stack, Value: !Ref AWS::StackName}, {Name: Pipeline, Value: dbsync}]
      <<: *lag

  DbSyncSilentAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: DbSync
    Properties:
      AlarmName: !Sub ${AWS::StackName}-dbsync-silent
      <<: *silent
      Namespace: AWS/Lambda
      MetricName: Invocations
      Dimensions: [{Name: FunctionName, Value: !Ref DbSyncReindexer}]
      Statistic: Sum
      Period: 900

  DbSyncParkedAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: DbSync
    Properties:
      AlarmName: !Sub ${AWS::StackName}-dbsync-parked
      Dimensions: *dbsyncDimensions
      <<: *parked

  DbSyncErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesDbSync
    Properties:
      AlarmName: !Sub ${AWS::StackName}-dbsync-errors
      <<: *errors
      Metrics:
        - {Id: all, Expression: "SUM(METRICS())", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: shelfstream, MetricName: Faults, Dimensions: *dbsyncDimensions}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref DbSyncApi}]}}}
        - {Id: m3, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref DbSyncIntake}]}}}
        - {Id: m4, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref DbSyncReindexer}]}}}
        - {Id: m5, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref DbSyncWorker}]}}}

  DbSyncStreamAgeAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: DbSync
    Properties:
      AlarmName: !Sub ${AWS::StackName}-dbsync-stream-age
      Threshold: !If [KeepsAWeek, 259200000, 36000000]
      <<: *streamAge
      Namespace: AWS/Kinesis
      MetricName: GetRecords.IteratorAgeMilliseconds
      Dimensions: [{Name: StreamName, Value: !Ref PathStream}]
      Statistic: Maximum
      Period: 900

  DbSyncSpillAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesDbSync
    Properties:
      AlarmName: !Sub ${AWS::StackName}-dbsync-spill
      <<: *spilled
      Metrics:
        - {Id: all, Expression: "SUM(METRICS())", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Maximum, Period: 300, Metric:
            {Namespace: shelfstream, MetricName: SpilledDbSync, Dimensions: *redriveDimensions}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 300, Metric:
            {Namespace: AWS/Lambda, MetricName: DestinationDeliveryFailures, Dimensions: [{Name: FunctionName, Value: !Ref DbSyncWorker}]}}}

  # Lambda publishes nothing about a mapping that cannot connect, so these ask the broker who reads the queue.
  # An ActiveMQ broker reports under the name of its active instance, NAME-1 or NAME-2.
  ActiveMqAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesActiveMq
    Properties:
      AlarmName: !Sub ${AWS::StackName}-dbsync-activemq
      <<: &broker
        AlarmDescription: Nothing has read Fedora's events from the broker for 45 minutes. See docs/operations.md#broker
        AlarmActions: [!Ref AlarmTopic]
        OKActions: [!Ref AlarmTopic]
        ComparisonOperator: LessThanThreshold
        Threshold: 1
        DatapointsToAlarm: 3
        EvaluationPeriods: 3
        TreatMissingData: breaching
      Metrics:
        - {Id: all, Expression: "MAX(FILL(METRICS(), 0))", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Maximum, Period: 900, Metric:
            {Namespace: AWS/AmazonMQ, MetricName: ConsumerCount, Dimensions: [{Name: Queue, Value: !Ref ActiveMqQueue},
              {Name: Broker, Value: !Sub ["${Name}-1", {Name: !Select [6, !Split [":", !Ref ActiveMqBrokerArn]]}]}]}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Maximum, Period: 900, Metric:
            {Namespace: AWS/AmazonMQ, MetricName: ConsumerCount, Dimensions: [{Name: Queue, Value: !Ref ActiveMqQueue},
              {Name: Broker, Value: !Sub ["${Name}-2", {Name: !Select [6, !Split [":", !Ref ActiveMqBrokerArn]]}]}]}}}

  # Where the broker has no metrics for a queue, the readers of all its queues count.
  RabbitMqAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesRabbitMq
    Properties:
      AlarmName: !Sub ${AWS::StackName}-dbsync-rabbitmq
      <<: *broker
      Metrics:
        - {Id: all, Expression: "FILL(m1, m2)", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Maximum, Period: 900, Metric:
            {Namespace: AWS/AmazonMQ, MetricName: ConsumerCount, Dimensions: [{Name: Queue, Value: !Ref RabbitMqQueue},
              {Name: VirtualHost, Value: !Ref RabbitMqVirtualHost}, {Name: Broker, Value: !Select [6, !Split [":", !Ref RabbitMqBrokerArn]]}]}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Maximum, Period: 900, Metric:
            {Namespace: AWS/AmazonMQ, MetricName: ConsumerCount, Dimensions:
              [{Name: Broker, Value: !Select [6, !Split [":", !Ref RabbitMqBrokerArn]]}]}}}

  RenewalsLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: Renewals
    Properties:
      AlarmName: !Sub ${AWS::StackName}-renewals-lag
      AlarmDescription: Work has been waiting for over 120 minutes. See docs/operations.md#lag
      Threshold: 7200
      Dimensions: &renewalsDimensions [{Name: Stack, Value: !Ref AWS::StackName}, {Name: Pipeline, Value: renewals}]
      <<: *lag

  RenewalsSilentAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: Renewals
    Properties:
      AlarmName: !Sub ${AWS::StackName}-renewals-silent
      <<: *silent
      Namespace: AWS/Lambda
      MetricName: Invocations
      Dimensions: [{Name: FunctionName, Value: !Ref RenewalsWorker}]
      Statistic: Sum
      Period: 900

  # Renewals park nothing. What needs a person is in the error list of its job.
  RenewalsParkedAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: Renewals
    Properties:
      AlarmName: !Sub ${AWS::StackName}-renewals-parked
      Dimensions: *renewalsDimensions
      <<: *parked
      MetricName: RenewalErrors
      Statistic: Sum
      AlarmDescription: An entry ended in error, and its loan may need a look. See docs/operations.md#parked

  RenewalsErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: WatchesRenewals
    Properties:
      AlarmName: !Sub ${AWS::StackName}-renewals-errors
      <<: *errors
      Metrics:
        - {Id: all, Expression: "SUM(METRICS())", ReturnData: true}
        - {Id: m1, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: shelfstream, MetricName: Faults, Dimensions: *renewalsDimensions}}}
        - {Id: m2, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref RenewalsService}]}}}
        - {Id: m3, ReturnData: false, MetricStat: {Stat: Sum, Period: 900, Metric:
            {Namespace: AWS/Lambda, MetricName: Errors, Dimensions: [{Name: FunctionName, Value: !Ref RenewalsWorker}]}}}

  # It fails its invocation for any fault, so Lambda's count is enough. That count is missing when it is not invoked, and
  # the spill alarms are then blind and the parked alarms clear.
  RedriveErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: AnyParking
    Properties:
      AlarmName: !Sub ${AWS::StackName}-redrive-errors
      <<: *errors
      TreatMissingData: breaching
      Namespace: AWS/Lambda
      MetricName: Errors
      Dimensions: [{Name: FunctionName, Value: !Ref Redrive}]
      Statistic: Sum
      Period: 900

  # Without quotes, a search matches part of a name: the stack "library" also shows the functions of "library-test".
  Dashboard:
    Type: AWS::CloudWatch::Dashboard
    Condition: DrawsDashboard
    Properties:
      # Dashboards are not regional, and stacks are.
      DashboardName: !Sub ${AWS::StackName}-${AWS::Region}
      DashboardBody: !Sub |
        {"widgets": [{"type": "text", "width": 24, "height": 2, "properties":
          {"markdown": "# ${AWS::StackName}\nFor reasons and parked records, run `shelfstream open --stack ${AWS::StackName}`."}},
        {"type": "metric", "width": 12, "height": 6, "properties": {"title": "Lag in seconds, by pipeline", "region": "${AWS::Region}", "metrics": [
          [{"expression": "SEARCH('{shelfstream,Stack,Pipeline} Stack=\"${AWS::StackName}\" (MetricName=\"Lag\")', 'Maximum', 300)"}]]}},
        {"type": "metric", "width": 12, "height": 6, "properties": {"title": "Lag in seconds, by function", "region": "${AWS::Region}", "metrics": [
          [{"expression": "SEARCH('{shelfstream,Function} Function=${AWS::StackName} (MetricName=\"Lag\")', 'Maximum', 300)"}]]}},
        {"type": "metric", "width": 12, "height": 6, "properties": {"title": "Parked, spilled and faults", "region": "${AWS::Region}", "metrics": [
          [{"expression": "SEARCH('{shelfstream,Stack,Pipeline} Stack=\"${AWS::StackName}\" NOT (MetricName=\"Lag\" OR MetricName=\"StillParked\")', 'Sum', 300)"}]]}},
        {"type": "metric", "width": 12, "height": 6, "properties": {"title": "Records", "region": "${AWS::Region}", "metrics": [
          [{"expression": "SEARCH('{shelfstream,Function} Function=${AWS::StackName} NOT (MetricName=\"Lag\" OR MetricName=\"Faults\" OR MetricName=\"Parked\")', 'Sum', 300)"}]]}},
        {"type": "metric", "width": 12, "height": 6, "properties": {"title": "Invocations", "region": "${AWS::Region}", "metrics": [
          [{"expression": "SEARCH('{AWS/Lambda,FunctionName} FunctionName=${AWS::StackName} (MetricName=\"Invocations\")', 'Sum', 300)"}]]}},
        {"type": "metric", "width": 12, "height": 6, "properties": {"title": "Crashes, timeouts and throttles", "region": "${AWS::Region}", "metrics": [
          [{"expression": "SEARCH('{AWS/Lambda,FunctionName} FunctionName=${AWS::StackName} (MetricName=\"Errors\" OR MetricName=\"Throttles\")', 'Sum', 300)"}]]}}]}

Outputs:
  ApiTokenSecret:
    Description: The secret that holds the bearer for the HTTP services.
    Condition: AnyPipeline
    Value: !Ref ApiToken
  CatalogUrl:
    Description: The Bib/Item service.
    Condition: Catalog
    Value: !If
      - Emulated
      - !Sub
        - ${FunctionUrlBase}${Id}/
        - Id: !Select [0, !Split [".", !Select [2, !Split ["/", !GetAtt CatalogServiceUrl.FunctionUrl]]]]
      - !GetAtt CatalogServiceUrl.FunctionUrl
  PushKbUrl:
    Description: The PushKB API.
    Condition: PushKb
    Value: !If
      - Emulated
      - !Sub
        - ${FunctionUrlBase}${Id}/
        - Id: !Select [0, !Split [".", !Select [2, !Split ["/", !GetAtt PushKbApiUrl.FunctionUrl]]]]
      - !GetAtt PushKbApiUrl.FunctionUrl
  RenewalsUrl:
    Description: The batch renewal service.
    Condition: Renewals
    Value: !If
      - Emulated
      - !Sub
        - ${FunctionUrlBase}${Id}/
        - Id: !Select [0, !Split [".", !Select [2, !Split ["/", !GetAtt RenewalsServiceUrl.FunctionUrl]]]]
      - !GetAtt RenewalsServiceUrl.FunctionUrl
  DbSyncUrl:
    Description: DbSync's events, status and reindex service.
    Condition: DbSync
    Value: !If
      - Emulated
      - !Sub
        - ${FunctionUrlBase}${Id}/
        - Id: !Select [0, !Split [".", !Select [2, !Split ["/", !GetAtt DbSyncApiUrl.FunctionUrl]]]]
      - !GetAtt DbSyncApiUrl.FunctionUrl
  KbartUploadBucket:
    Description: Where to put KBART files.
    Condition: Kbart
    Value: !Ref KbartUploadBucket
  KbartReportBucket:
    Description: Where each file's reports, and the file with its PPNs, appear.
    Condition: Kbart
    Value: !Ref KbartReportBucket
  KbartTopic:
    Description: Subscribe to this to hear how each file ended.
    Condition: Kbart
    Value: !Ref KbartTopic
  BestPpnUrl:
    Description: The bestPpn service.
    Condition: Kbart
    Value: !If
      - Emulated
      - !Sub
        - ${FunctionUrlBase}${Id}/
        - Id: !Select [0, !Split [".", !Select [2, !Split ["/", !GetAtt KbartServiceUrl.FunctionUrl]]]]
      - !GetAtt KbartServiceUrl.FunctionUrl
  StatusUrl:
    Description: The status page. `shelfstream open` makes a link that a browser can use.
    Condition: AnyPipeline
    Value: !If
      - Emulated
      - !Sub
        - ${FunctionUrlBase}${Id}/
        - Id: !Select [0, !Split [".", !Select [2, !Split ["/", !GetAtt ConsoleUrl.FunctionUrl]]]]
      - !GetAtt ConsoleUrl.FunctionUrl
  AlarmTopic:
    Description: Subscribe to this to hear of alarms.
    Condition: AnyPipeline
    Value: !Ref AlarmTopic
  LogGroup:
    Description: Where all the functions log.
    Value: !Ref LogGroup
