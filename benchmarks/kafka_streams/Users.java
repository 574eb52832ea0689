import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.time.Instant;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.kstream.Repartitioned;
import org.apache.kafka.streams.processor.PunctuationType;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * The join and the per-user totals, exactly once: java Users BROKER APP ASSIGNMENTS FOLDER TRACKS
 *
 * <p>Each event is repartitioned by user as one row of 25 bytes, whatever its metrics. A user's
 * record is just those rows, in a cached RocksDB store. Each second a task writes the sums of its
 * users' totals. It knows the metrics by heart, never forgets an event, and gives no intervals.
 */
public class Users implements Processor<Bytes, byte[], Bytes, byte[]> {
  static final int EXPERIMENTS = 3, METRICS = 6, SUMS = 6, ROW = 25;
  static final byte VIEW = -1, CART = -2, ORDER = -3; // An assignment's is 2 * experiment + arm.
  static final long DAY = 86_400_000;

  // By experiment, metric and arm: the users, and the sums of y, z, y y, y z and z z.
  final double[] sums = new double[EXPERIMENTS * METRICS * 2 * SUMS];
  final double[] y = new double[METRICS], z = new double[METRICS];
  ProcessorContext<Bytes, byte[]> context;
  KeyValueStore<Bytes, byte[]> store;

  static List<KeyValue<Bytes, byte[]>> map(Bytes key, byte[] event) {
    Sums.noteStart();
    ByteBuffer row = ByteBuffer.allocate(ROW);
    String user = null;
    int kind = 0;
    try (JsonParser parser = Sums.JSON.createParser(event)) {
      parser.nextToken();
      for (JsonToken token = parser.nextValue(); token != null; token = parser.nextValue()) {
        switch (token == JsonToken.END_OBJECT ? "properties" : parser.currentName()) {
          case "event" -> {
            switch (parser.getText()) {
              case "Product Viewed" -> kind = VIEW;
              case "Product Added" -> kind = CART;
              case "Order Completed" -> kind = ORDER;
              default -> {}
            }
          }
          case "userId" -> user = parser.getText();
          case "timestamp" -> row.putLong(1, Instant.parse(parser.getText()).toEpochMilli());
          case "messageId" -> row.putLong(9, hashOf(parser));
          case "revenue" -> row.putDouble(17, parser.getDoubleValue());
          case "experiment_id" -> kind += 2 * (parser.getText().charAt(4) - '0');
          case "variation" -> kind += parser.getText().equals("B") ? 1 : 0;
          case "properties" -> {}
          default -> parser.skipChildren();
        }
      }
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
    Bytes owner = Bytes.wrap(user.getBytes(StandardCharsets.UTF_8));
    return List.of(KeyValue.pair(owner, row.put(0, (byte) kind).array()));
  }

  static long hashOf(JsonParser parser) throws IOException {
    char[] text = parser.getTextCharacters();
    long hash = 0;
    for (int i = 0; i < parser.getTextLength(); i++) {
      hash = (hash ^ text[parser.getTextOffset() + i]) * 0x100000001B3L;
    }
    return hash;
  }

  @Override
  public void init(ProcessorContext<Bytes, byte[]> context) {
    this.context = context;
    store = context.getStateStore("users");
    context.schedule(Duration.ofSeconds(1), PunctuationType.WALL_CLOCK_TIME, this::emit);
  }

  @Override
  public void process(Record<Bytes, byte[]> record) {
    byte[] stored = store.get(record.key());
    ByteBuffer before = ByteBuffer.wrap(stored == null ? new byte[0] : stored);
    long id = ByteBuffer.wrap(record.value()).getLong(9);
    for (int at = 0; at < before.limit(); at += ROW) {
      if (before.getLong(at + 9) == id) {
        return;
      }
    }
    byte[] after = Arrays.copyOf(before.array(), before.limit() + ROW);
    System.arraycopy(record.value(), 0, after, before.limit(), ROW);
    count(before, -1);
    count(ByteBuffer.wrap(after), 1);
    store.put(record.key(), after);
  }

  void count(ByteBuffer rows, int sign) {
    for (int experiment = 0; experiment < EXPERIMENTS; experiment++) {
      long entry = Long.MAX_VALUE;
      int arm = -1;
      for (int at = 0; at < rows.limit(); at += ROW) {
        if (rows.get(at) >> 1 == experiment && rows.getLong(at + 1) < entry) {
          entry = rows.getLong(at + 1);
          arm = rows.get(at) & 1;
        }
      }
      if (arm >= 0) {
        total(rows, entry);
        for (int m = 0; m < METRICS; m++) {
          int at = ((experiment * METRICS + m) * 2 + arm) * SUMS;
          for (double term : new double[] {1, y[m], z[m], y[m] * y[m], y[m] * z[m], z[m] * z[m]}) {
            sums[at++] += sign * term;
          }
        }
      }
    }
  }

  /** The metrics are those of benchmarks/users.py. A metric's z is its denominator or covariate. */
  void total(ByteBuffer rows, long entry) {
    Arrays.fill(y, 0);
    Arrays.fill(z, 0);
    for (int at = 0; at < rows.limit(); at += ROW) {
      long since = rows.getLong(at + 1) - entry;
      double revenue = rows.getDouble(at + 17);
      if (rows.get(at) == ORDER && since >= 0) {
        y[2] = y[0] += revenue;
        y[1] = 1;
        z[2] += 1;
        y[3] = Math.min(y[0], 200);
      } else if (rows.get(at) == ORDER && since >= -14 * DAY) {
        z[3] = Math.min(z[3] + revenue, 200);
      } else if (since >= 0) {
        y[4] += rows.get(at) == VIEW ? 1 : 0;
        y[5] += rows.get(at) == CART && since < 7 * DAY ? 1 : 0;
      }
    }
  }

  void emit(long now) {
    ByteBuffer state = ByteBuffer.allocate(Double.BYTES * sums.length);
    state.asDoubleBuffer().put(sums);
    Bytes task = Bytes.wrap(context.taskId().toString().getBytes(StandardCharsets.UTF_8));
    context.forward(new Record<>(task, state.array(), now));
  }

  public static void main(String[] arguments) {
    var keys = Serdes.Bytes();
    var values = Serdes.ByteArray();
    var builder = new StreamsBuilder();
    var users = Stores.keyValueStoreBuilder(Stores.persistentKeyValueStore("users"), keys, values);
    builder.addStateStore(users.withCachingEnabled());
    builder.stream(List.of(arguments[2], arguments[4]), Consumed.with(keys, values))
        .flatMap(Users::map)
        .repartition(Repartitioned.with(keys, values))
        .process(Users::new, "users")
        .to(arguments[1] + ".intervals", Produced.with(keys, values));
    Map<String, Object> settings =
        Map.of(
            "bootstrap.servers", arguments[0],
            "application.id", arguments[1],
            "state.dir", arguments[3],
            "processing.guarantee", StreamsConfig.EXACTLY_ONCE_V2,
            "commit.interval.ms", 1000,
            "statestore.cache.max.bytes", 256 << 20,
            "max.poll.records", 10_000,
            "batch.size", 512 << 10);
    new KafkaStreams(builder.build(), new StreamsConfig(settings)).start();
  }
}
