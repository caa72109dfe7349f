// java Cluster.java FOLDER: HDFS with two data nodes and YARN with two node managers, all on 127.0.0.1.
// Once they are up it writes FOLDER/conf for HADOOP_CONF_DIR, and it ends when its standard input does.

import java.io.File;
import java.io.FileOutputStream;
import java.io.OutputStream;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.MiniDFSCluster;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.MiniYARNCluster;

public class Cluster {
    public static void main(String[] arguments) throws Exception {
        try {
            run(new File(arguments[0]));
        } catch (Throwable error) {
            error.printStackTrace();
        }
        System.exit(0); // the servers' threads would go on
    }

    static void run(File folder) throws Exception {
        org.apache.log4j.BasicConfigurator.configure();
        org.apache.log4j.Logger.getRootLogger().setLevel(org.apache.log4j.Level.WARN);
        System.setProperty("test.build.data", new File(folder, "yarn").getPath());
        Configuration settings = new YarnConfiguration();
        settings.set("yarn.resourcemanager.bind-host", "127.0.0.1");
        settings.set("yarn.nodemanager.bind-host", "127.0.0.1");
        settings.set("yarn.nodemanager.disk-health-checker.enable", "false");
        settings.set("yarn.nodemanager.env-whitelist", "JAVA_HOME,JAVA_TOOL_OPTIONS,HADOOP_CONF_DIR,PATH,SPARK_LOCAL_IP");
        settings.set("yarn.scheduler.capacity.root.queues", "default");
        settings.set("yarn.scheduler.capacity.root.default.capacity", "100");
        settings.set("yarn.scheduler.capacity.maximum-am-resource-percent", "1");
        settings.set("yarn.minicluster.yarn.nodemanager.resource.memory-mb", "8192");

        MiniDFSCluster hdfs = new MiniDFSCluster.Builder(settings, new File(folder, "hdfs")).numDataNodes(2).build();
        hdfs.waitActive();
        settings.set("fs.defaultFS", "hdfs://127.0.0.1:" + hdfs.getNameNodePort());
        MiniYARNCluster yarn = new MiniYARNCluster("cluster", 2, 1, 1);
        yarn.init(settings);
        yarn.start();
        yarn.waitForNodeManagersToConnect(60_000);

        Configuration forClients = new Configuration(false);
        forClients.set("dfs.replication", "2");
        for (String name : new String[] {
            "fs.defaultFS", "yarn.resourcemanager.address", "yarn.resourcemanager.scheduler.address",
            "yarn.resourcemanager.webapp.address",
        }) forClients.set(name, yarn.getConfig().get(name));
        File conf = new File(folder, "conf");
        conf.mkdir();
        for (String name : new String[] {"core-site.xml", "yarn-site.xml"}) {
            try (OutputStream file = new FileOutputStream(new File(conf, name))) {
                forClients.writeXml(file);
            }
        }
        System.out.println("ready at " + settings.get("fs.defaultFS"));
        System.in.readAllBytes();
    }
}
